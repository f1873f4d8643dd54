"""How `--help` is laid out: arguments as a person types them, and commands in groups."""

from typing import Any

from typer.core import TyperCommand, TyperGroup


class Command(TyperCommand):
    """Typer would show each argument's Python type, and braces around those that are required."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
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


def _as_typed(argument: Any) -> str:
    name = f"{argument.metavar}{'...' if argument.nargs < 0 else ''}"
    return name if argument.required else f"[{name}]"


def grouped(names_by_title: dict[str, list[str]]) -> type[TyperGroup]:
    class Grouped(TyperGroup):
        def format_commands(self, ctx: Any, formatter: Any) -> None:
            width = max(map(len, self.commands))
            for title, names in names_by_title.items():
                with formatter.section(title):
                    formatter.write_dl(
                        [(name.ljust(width), self.commands[name].get_short_help_str(200)) for name in names]
                    )

    return Grouped
