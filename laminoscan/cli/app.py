"""The list of commands, and the program's start and end."""

import atexit
import gc
import signal
import sys
from collections.abc import Callable
from enum import StrEnum
from itertools import chain
from typing import Annotated

import typer

from laminoscan import __version__
from laminoscan._core.address_space import check_address_space
from laminoscan.cli import (
    check,
    evaluating,
    pod,
    preview,
    recipes,
    results,
    revisions,
    run,
    setup,
    summary,
    system_check,
    verify,
    watch,
)
from laminoscan.cli.arguments import LeafCommand, QuietOption, VerboseOption, grouped
from laminoscan.cli.output import Status, explain, say, show, tolerate_any_character
from laminoscan.cli.terminal import open_ui

_COMMANDS: dict[str, list[Callable[..., None] | typer.Typer]] = {
    "Start": [recipes.demo, check.doctor],
    "Make a recipe": [
        *(setup.setup, recipes.new, recipes.recipes, recipes.geometries, recipes.delete),
        *(check.check, preview.views, preview.preview, preview.calibrate, preview.sweep),
        *(preview.compare, run.reference),
    ],
    "Qualify it": [recipes.simulate, pod.pod, revisions.revisions, system_check.system_check],
    "Inspect": [run.run, watch.watch, watch.watchers, watch.give_up, run.reconstruct],
    "Work with results": [
        *(results.results, results.show_result, evaluating.view, evaluating.shadow),
        *(results.decide, results.add, results.change, evaluating.measure, evaluating.before_after),
        *(evaluating.withdraw, results.sign, results.export),
        *(summary.summary, verify.verify),
    ],
}
# A scheduler's stop, or Ctrl-Break on Windows, clears away unfinished work as Ctrl-C does.
_STOPS = ("SIGTERM", "SIGBREAK")


class Graphics(StrEnum):
    AUTO = "auto"
    HALF_CELLS = "half-cells"
    SIXEL = "sixel"
    KITTY = "kitty"


def _name(command: Callable[..., None] | typer.Typer) -> str:
    if isinstance(command, typer.Typer):
        return str(command.info.name)
    return command.__name__.removesuffix("_result").replace("_", "-")


app = typer.Typer(
    cls=grouped({title: list(map(_name, commands)) for title, commands in _COMMANDS.items()}),
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit status: 0 accept or done, 3 reject, 4 review, 2 bad input, 1 a fault in laminoscan.",
)
for command in chain(*_COMMANDS.values()):
    if isinstance(command, typer.Typer):
        app.add_typer(command, name=_name(command))
    else:
        app.command(_name(command), cls=LeafCommand)(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        show(f"laminoscan {__version__}")
        raise typer.Exit


@app.callback(invoke_without_command=True)
def _start(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", help="Show the version and exit.", callback=_show_version, is_eager=True)
    ] = False,
    graphics: Annotated[
        Graphics,
        typer.Option(
            metavar="KIND",
            envvar="LAMINOSCAN_GRAPHICS",
            help="How the terminal UI draws pictures: auto, half-cells, sixel or kitty.",
        ),
    ] = Graphics.AUTO,
    verbose: VerboseOption = False,
    quiet: QuietOption = False,
) -> None:
    """X-ray laminography of flat parts, from the scanner's folder to a verdict.

    With no command, opens the terminal UI in this folder. New here? Try: laminoscan demo
    """
    if context.invoked_subcommand is None:
        check_address_space()
        raise typer.Exit(open_ui(graphics))


def start() -> None:
    # Numba makes half a million lasting objects, and searching them for garbage took a tenth of a small run.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    tolerate_any_character()
    stops = [getattr(signal, name) for name in _STOPS if hasattr(signal, name)]
    previous = {stop: signal.signal(stop, signal.default_int_handler) for stop in stops}
    try:
        # On Windows, Typer would expand every word, also `--pattern SN*`, a reason's %text% and a name's [brackets].
        app(prog_name="laminoscan", windows_expand_args=False)
    except SystemExit as end:
        if end.code == Status.INTERRUPTED:
            say("Stopped. Finished results are kept, and nothing is left half written.")
        raise
    except Exception as error:
        sys.exit(explain(error))
    finally:
        for stop, handler in previous.items():
            signal.signal(stop, handler)
