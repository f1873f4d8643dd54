"""The help screen and the command palette, both made from the keys that work where the operator is."""

from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar

from rich.table import Table
from rich.text import Text
from textual.app import ComposeResult, SystemCommand
from textual.binding import ActiveBinding, Binding, BindingType
from textual.containers import VerticalScroll
from textual.screen import ModalScreen, Screen
from textual.widgets import Label, Markdown, Static

# By the name of each command that the UI offers: its tab, and what to do there.
WAYS = {
    "demo": ("runs", "Press d."),
    "new": ("recipes", "Press n."),
    "check": ("runs", "Press t on a scan."),
    "calibrate": ("runs", "Press k on a scan."),
    "reference": ("runs", "Tick the scans of sound parts, and press m."),
    "run": ("runs", "Tick scans, and press enter."),
    "watchers": ("home", "Press F9."),
    "give-up": ("home", "Press F9, and then g. For a run's scan, press m on Results, and then g."),
    "recipes": ("recipes", "Press / to search."),
    "geometries": ("geometries", "Press enter to edit one."),
    "delete": ("recipes", "Press d on a recipe, or on a geometry."),
    "views": ("runs", "Press v on a scan."),
    "preview": ("runs", "Press p on a scan."),
    "results": ("results", "Press / to search."),
    "show": ("results", "Press enter on a result."),
    "summary": ("results", "Press m."),
    "compare": ("runs", "Press w on a scan."),
    "simulate": ("runs", "Press i."),
    "decide": ("results", "Open a result, and press c to confirm a defect or d to dismiss it."),
    "sign": ("results", "Press s on a result."),
    "export": ("results", "Press x on a result."),
    "verify": ("results", "Press y on a result."),
    "revisions": ("recipes", "Press h on a recipe."),
    "pod": ("runs", "Press q for a POD study."),
}


def _own_bindings(screen: Screen[Any]) -> list[ActiveBinding]:
    """Ours, once each; Textual's own scrolling and editing keys would bury them."""
    found: dict[str, ActiveBinding] = {}
    for active in screen.active_bindings.values():
        declared = (vars(base).get("BINDINGS", ()) for base in type(active.node).__mro__ if _is_ours(base))
        actions = {each.action if isinstance(each, Binding) else each[1] for group in declared for each in group}
        if active.enabled and active.binding.description and active.binding.action in actions:
            found.setdefault(active.binding.description, active)
    return list(found.values())


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("laminoscan.")


def commands(screen: Screen[Any]) -> Iterator[SystemCommand]:
    for node, binding, *_ in _own_bindings(screen):
        explanation = f"{binding.tooltip} ({screen.app.get_key_display(binding)})".strip()
        yield SystemCommand(binding.description, explanation, partial(screen.app.run_action, binding.action, node))


class Help(ModalScreen[None]):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("escape,f1,question_mark,q", "dismiss", "Close")]

    def __init__(self, text: str, about: Screen[Any]) -> None:
        super().__init__()
        self._text, self._keys = text, Table.grid(padding=(0, 2))
        for _, binding, *_ in _own_bindings(about):
            key = Text(about.app.get_key_display(binding), "bold")
            self._keys.add_row(key, Text(binding.description), Text(binding.tooltip, "dim"))

    def compose(self) -> ComposeResult:
        with VerticalScroll(classes="dialog wide") as dialog:
            dialog.border_subtitle = "esc closes"
            yield Markdown(self._text, open_links=False)
            yield Label("Keys", classes="heading")
            yield Static(self._keys)
