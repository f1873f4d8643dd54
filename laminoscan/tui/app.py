"""The app: five tabs, quitting safely, and the help and command palette, made from the keys that work at each place."""

import asyncio
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, ClassVar, cast

from rich.table import Table
from rich.text import Text
from textual import work
from textual.app import App, ComposeResult, SystemCommand
from textual.binding import ActiveBinding, Binding, BindingType
from textual.containers import Horizontal, VerticalScroll
from textual.screen import ModalScreen, Screen
from textual.widgets import ContentSwitcher, Footer, Label, Markdown, Static, Tab, Tabs

from laminoscan._core.places import preference, remember
from laminoscan.tui.pages import Page, Place, Shell
from laminoscan.tui.verdicts import DARK, LIGHT
from laminoscan.tui.watch import WatchScreen, WatchStrip
from laminoscan.tui.widgets.dialogs import Choose, Dialog

if TYPE_CHECKING:
    from laminoscan.tui.recipes.page import RecipesPage

# The tabs, in order. Each is imported when first opened, so that the app starts at once.
PAGES = {
    "home": "laminoscan.tui.home:HomePage",
    "recipes": "laminoscan.tui.recipes.page:RecipesPage",
    "geometries": "laminoscan.tui.geometries:GeometriesPage",
    "runs": "laminoscan.tui.runs.page:RunsPage",
    "results": "laminoscan.tui.results.page:ResultsPage",
}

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
    "decide": ("results", "Open a result, and press c to confirm an indication or d to dismiss it."),
    "add": ("results", "Open a result, and press a at the place."),
    "change": ("results", "Open a result, and press i on the indication."),
    "measure": ("results", "Open a result, lay the ruler with r, and press n."),
    "withdraw": ("results", "Open a result, and press n."),
    "before-after": ("results", "Open the later result, and press z."),
    "shadow": ("results", "Open a result, and press h on an indication."),
    "view": ("runs", "Press f on a scan."),
    "sweep": ("runs", "Press e on a scan."),
    "system-check": ("runs", "Press y on a test piece's scan."),
    "setup": ("runs", "Press u on a scan."),
    "sign": ("results", "Press s on a result."),
    "export": ("results", "Press x on a result."),
    "verify": ("results", "Press y on a result."),
    "revisions": ("recipes", "Press h on a recipe."),
    "pod": ("runs", "Press q for a POD study."),
}


class _Help(Dialog[None]):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("escape,f1,question_mark,q", "dismiss", "Close")]

    def __init__(self, text: str, about: Screen[Any]) -> None:
        super().__init__("Help")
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


class _Main(Screen[None]):
    BINDINGS: ClassVar[list[BindingType]] = [
        *(
            Binding(f"{number},f{number + 1}", f"app.open_page('{name}')", f"Go to {name.title()}", show=False)
            for number, name in enumerate(PAGES, 1)
        ),
        Binding("f9", "watchers", "Watchers", show=False, tooltip="What waits, and what stalled or failed"),
    ]
    AUTO_FOCUS = ""

    def __init__(self, shell: Shell) -> None:
        super().__init__()
        self._shell = shell

    def compose(self) -> ComposeResult:
        with Horizontal(id="top"):
            yield Label("laminoscan", id="brand")
            tabs = Tabs(*(Tab(f"{n} {name.title()}", id=name) for n, name in enumerate(PAGES, 1)), id="tabs")
            tabs.can_focus = False
            yield tabs
            yield Label("", id="activity", markup=False)
        yield WatchStrip(self._shell.folder)
        yield ContentSwitcher(id="pages")
        yield Footer(compact=True)

    def action_watchers(self) -> None:
        self.app.push_screen(WatchScreen(self.query_one(WatchStrip)))

    def on_screen_resume(self) -> None:
        if isinstance(page := self.query_one("#pages", ContentSwitcher).visible_content, Page):
            page.enter()


class LaminoscanApp(App[None]):
    """Its pages know it only as a `Shell`."""

    TITLE = "laminoscan"
    HORIZONTAL_BREAKPOINTS = [(0, "-narrow"), (120, "-wide")]  # noqa: RUF012
    VERTICAL_BREAKPOINTS = [(0, "-short"), (36, "-tall")]  # noqa: RUF012
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("f1,question_mark", "help", "Help", key_display="F1"),
        Binding("ctrl+t", "toggle_theme", "Light or dark", show=False),
        Binding("ctrl+q", "quit", "Quit", priority=True),
    ]

    def __init__(self, folder: Path, shown: Path | None = None) -> None:
        styles = sorted(Path(__file__).parent.rglob("*.tcss"), key=_general_first)
        super().__init__(css_path=[*styles])
        self.folder, self._shown = folder.absolute(), shown
        self._main = _Main(self)
        self._pages: dict[str, Page] = {}
        self._opening = asyncio.Lock()
        self.register_theme(DARK)
        self.register_theme(LIGHT)
        self.theme = LIGHT.name if preference("theme") == LIGHT.name else DARK.name

    def get_default_screen(self) -> Screen[None]:
        return self._main

    def on_mount(self) -> None:
        if self._shown:
            from laminoscan.tui.results.browsing import VolumeViewer
            from laminoscan.tui.results.viewer import ResultViewer

            self.push_screen((ResultViewer if self._shown.is_dir() else VolumeViewer)(self._shown), self.exit)

    async def push_screen_wait(self, screen: Any, *, mode: str | None = None) -> Any:
        """A question waits for the open one, and is dropped if it is the same, as after a key that bounced."""
        while isinstance(screen, Dialog) and isinstance(self.screen, Dialog) and not screen.has_class("quitting"):
            if self.screen.heading == screen.heading:
                return None
            await asyncio.sleep(0.1)
        return await super().push_screen_wait(screen, mode=mode)

    def get_system_commands(self, screen: Screen[Any]) -> Iterator[SystemCommand]:
        yield from _commands(screen)
        if screen is self._main:
            for name, (page, way) in WAYS.items():
                yield SystemCommand(f"laminoscan {name}", f"{page.title()}: {way}", partial(self._lead_to, page, way))

    async def _lead_to(self, page: str, way: str) -> None:
        await self.open_page(page)
        self.notify(way)

    def page(self, name: str) -> Page | None:
        return self._pages.get(name)

    async def open_page(self, name: str) -> Page:
        switcher, tabs = self._main.query_one("#pages", ContentSwitcher), self._main.query_one("#tabs", Tabs)
        with tabs.prevent(Tabs.TabActivated):
            tabs.active = name
        async with self._opening:  # in the order asked for, however long a new page takes to build
            if name not in self._pages:
                page = resolve_name(PAGES[name])()
                await switcher.add_content(page, id=f"{name}-page")
                self._pages[name] = page
            switcher.current = f"{name}-page"
            self._pages[name].enter()
        return self._pages[name]

    def edit_recipe(self, path: Path, changes: Mapping[str, Any]) -> None:
        async def edit() -> None:
            cast("RecipesPage", await self.open_page("recipes")).edit(path, changes)

        self.run_worker(edit())

    def show_activity(self, text: str) -> None:
        self._main.query_one("#activity", Label).update(text)

    async def on_tabs_tab_activated(self, event: Tabs.TabActivated) -> None:
        # The first tab's message can arrive after a key has opened another.
        if event.tabs.id == "tabs" and event.tab.id == event.tabs.active:
            await self.open_page(event.tabs.active)

    async def action_open_page(self, name: str) -> None:
        await self.open_page(name)

    def action_help(self) -> None:
        place = (
            self._main.query_one("#pages", ContentSwitcher).visible_content
            if self.screen is self._main
            else self.screen
        )
        self.push_screen(_Help(getattr(place, "HELP", None) or "", self.screen))

    def action_toggle_theme(self) -> None:
        self.theme = LIGHT.name if self.current_theme.dark else DARK.name
        remember("theme", self.theme)

    async def action_quit(self) -> None:
        if not (isinstance(self.screen, ModalScreen) and self.screen.has_class("quitting")):
            self._quit_unless_stopped()

    @work
    async def _quit_unless_stopped(self) -> None:
        places = [place for place in (*self._pages.values(), *self.screen_stack) if isinstance(place, Place)]
        losses = [loss for place in places for loss in place.unfinished()]
        question = Choose("Quit?", "\n".join(losses), "Quit anyway")
        question.add_class("quitting")
        answer = await self.push_screen_wait(question) if losses else "nothing to lose"
        if answer:
            self.exit()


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


def _commands(screen: Screen[Any]) -> Iterator[SystemCommand]:
    for node, binding, *_ in _own_bindings(screen):
        explanation = f"{binding.tooltip} ({screen.app.get_key_display(binding)})".strip()
        yield SystemCommand(binding.description, explanation, partial(screen.app.run_action, binding.action, node))


def _general_first(style: Path) -> tuple[int, bool, Path]:
    """Of two rules that are as specific, the later wins."""
    return len(style.parts), style.parent.name != "widgets", style
