"""Arguments and options that several commands share, and the classes of commands that lay out `--help`."""

import glob
import os
from collections.abc import Iterable
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from laminoscan._core.address_space import check_address_space
from laminoscan._core.memory import parse_bytes
from laminoscan.cli.output import Verbosity, using_verbosity
from laminoscan.errors import InputError

_LEAST_BYTES = 1_000_000  # less is a forgotten unit
_VERBOSITY_KEY = "laminoscan.verbosity"  # in `Context.meta`, which the program shares with its commands


class BackendName(StrEnum):
    AUTO = "auto"
    CPU = "cpu"
    ASTRA = "astra"


class CommandGroup(TyperGroup):
    """A group of commands below the program, such as `pod`."""

    def get_params(self, ctx: Any) -> list[Any]:
        return _with_verbosity(super().get_params(ctx), ctx)


class LeafCommand(TyperCommand):
    """Every command: it takes `--verbose` and `--quiet`, and its help is in plain words."""

    def get_params(self, ctx: Any) -> list[Any]:
        return _with_verbosity(super().get_params(ctx), ctx)

    def invoke(self, ctx: Any) -> Any:
        check_address_space()
        with using_verbosity(ctx.meta.get(_VERBOSITY_KEY, Verbosity.NORMAL)):
            return super().invoke(ctx)

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        """Typer would show each argument's Python type, and braces around those that are required."""
        return [*map(_as_typed, self._of_kind("argument", ctx)), "[OPTIONS]"]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        arguments = [(each.metavar, each.help or "") for each in self._of_kind("argument", ctx)]
        options = [each.get_help_record(ctx) for each in self._of_kind("option", ctx)]
        for title, rows in ("Arguments", arguments), ("Options", options):
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows, col_max=22)

    def _of_kind(self, kind: str, ctx: Any) -> list[Any]:
        return [each for each in self.get_params(ctx) if each.param_type_name == kind]


def grouped(names_by_title: dict[str, list[str]]) -> type[TyperGroup]:
    """The program's own class, whose help lists the commands under these titles."""

    class Grouped(TyperGroup):
        def format_commands(self, ctx: Any, formatter: Any) -> None:
            width = max(map(len, self.commands))
            for title, names in names_by_title.items():
                with formatter.section(title):
                    formatter.write_dl(
                        [(name.ljust(width), self.commands[name].get_short_help_str(200)) for name in names]
                    )

    return Grouped


def size_in_bytes(text: str) -> int:
    with suppress(InputError):
        if (size := parse_bytes(text, "--memory")) >= _LEAST_BYTES:
            return size
    raise typer.BadParameter(f"{text!r} is not a size. Give a number above 0 and its unit, such as 2G or 500M.")


def expanded(paths: Iterable[Path]) -> list[Path]:
    """With * and ? resolved, which Windows' shells leave to the program. What matches nothing stays, to be refused."""
    found: list[Path] = []
    for path in paths:
        is_pattern = {"*", "?"} & {*str(path).removeprefix("\\\\?\\")} and not os.path.lexists(path)
        matches = glob.glob(str(path).replace("[", "[[]")) if is_pattern else []  # noqa: PTH207 (it may be absolute)
        found += sorted(map(Path, matches)) or [path]
    return found


def _as_typed(argument: Any) -> str:
    name = f"{argument.metavar}{'...' if argument.nargs < 0 else ''}"
    return name if argument.required else f"[{name}]"


def _with_verbosity(own: list[Any], ctx: Any) -> list[Any]:
    """The program declares `--verbose` and `--quiet` once, and each command borrows them."""
    return [*own, *(each for each in ctx.find_root().command.params if each.name in ("verbose", "quiet"))]


def _choose_verbosity(context: typer.Context, option: typer.CallbackParam, given: bool) -> None:
    wanted = Verbosity(str(option.name))
    if given and context.meta.setdefault(_VERBOSITY_KEY, wanted) is not wanted:
        raise InputError("--verbose and --quiet cannot go together. Leave out one of them.")


RecipeArgument = Annotated[
    str, typer.Argument(metavar="RECIPE", help="A recipe file, or the name of a shipped recipe.")
]
ScanArgument = Annotated[
    Path, typer.Argument(metavar="SCAN", help="A scan's folder, or the file that holds its projections.")
]
ScansArgument = Annotated[list[Path] | None, typer.Argument(metavar="SCAN", help="Scans, or CSV lists of scans.")]
ResultArgument = Annotated[Path, typer.Argument(metavar="RESULT", help="A result's folder.")]

VerboseOption = Annotated[
    bool, typer.Option("--verbose", callback=_choose_verbosity, expose_value=False, help="Log each stage and its time.")
]
QuietOption = Annotated[
    bool,
    typer.Option(
        "--quiet", callback=_choose_verbosity, expose_value=False, help="Print only results, warnings and errors."
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]
ApprovedOnlyOption = Annotated[
    bool,
    typer.Option(
        "--approved-only", help="Refuse a recipe that is not approved as it is. LAMINOSCAN_APPROVED_ONLY=1 does so too."
    ),
]
FindOption = Annotated[str, typer.Option(metavar="WORDS", help="List only those that have all these words.")]
SeedOption = Annotated[int, typer.Option(metavar="N", min=0, help="Decides the random flaws and the noise.")]
ResultsOption = Annotated[Path, typer.Option("--out", metavar="DIR", help="Gets a folder of results for each scan.")]
OperatorOption = Annotated[str, typer.Option(metavar="NAME", help="Who runs the inspection.")]
OrderOption = Annotated[str, typer.Option(metavar="TEXT", help="The order that the parts belong to.")]
CustomerOption = Annotated[str, typer.Option(metavar="NAME", help="Whose parts they are. By default, the recipe's.")]
MovedScanOption = Annotated[
    Path | None, typer.Option("--scan", metavar="SCAN", help="Where the scan is, if it has moved.")
]
REASON_HELP = "Why; it is kept with the decision."
NAME_HELP = "Who takes this decision."
BackendOption = Annotated[
    BackendName,
    typer.Option(
        metavar="KIND", help="What projects: cpu, astra, or auto, which takes a GPU that is proven and faster."
    ),
]
MemoryOption = Annotated[
    int | None,
    typer.Option(
        metavar="SIZE", parser=size_in_bytes, help="The memory to use, such as 2G or 500M. By default, what is free."
    ),
]
WorkersOption = Annotated[
    int | None, typer.Option(metavar="N", min=1, help="Spread the work over so many processes on this machine.")
]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Spread the work over the workers of a running Dask scheduler.")
]
