"""The app: five tabs, help, the command palette, and quitting safely."""

from collections.abc import Iterator, Mapping
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, cast

from textual import work
from textual.app import App, ComposeResult, SystemCommand
from textual.binding import Binding, BindingType
from textual.containers import Horizontal
from textual.screen import ModalScreen, Screen
from textual.widgets import ContentSwitcher, Footer, Label, Tab, Tabs

from laminoscan.ground.state import preference, remember
from laminoscan.tui.guidance import WAYS, Help, commands
from laminoscan.tui.pages import Page, Place
from laminoscan.tui.themes import DARK, LIGHT
from laminoscan.tui.watch.strip import WatchStrip
from laminoscan.tui.widgets.dialogs import Choose

if TYPE_CHECKING:
    from laminoscan.tui.recipes.page import RecipesPage

# Each is `laminoscan.tui.<name>.page.<Name>Page`, imported when first opened so that the app starts at once.
PAGES = ("home", "recipes", "geometries", "runs", "results")


class _Main(Screen[None]):
    BINDINGS: ClassVar[list[BindingType]] = [
        *(
            Binding(f"{number},f{number + 1}", f"app.open_page('{name}')", f"Go to {name.title()}", show=False)
            for number, name in enumerate(PAGES, 1)
        ),
        Binding("f9", "watchers", "Watchers", show=False, tooltip="What waits, and what stalled or failed"),
    ]
    AUTO_FOCUS = ""

    def compose(self) -> ComposeResult:
        with Horizontal(id="top"):
            yield Label("laminoscan", id="brand")
            tabs = Tabs(*(Tab(f"{n} {name.title()}", id=name) for n, name in enumerate(PAGES, 1)), id="tabs")
            tabs.can_focus = False
            yield tabs
            yield Label("", id="activity", markup=False)
        yield WatchStrip(cast("LaminoscanApp", self.app).folder)
        yield ContentSwitcher(id="pages")
        yield Footer(compact=True)

    def action_watchers(self) -> None:
        from laminoscan.tui.watch.screen import WatchScreen

        self.app.push_screen(WatchScreen(self.query_one(WatchStrip)))

    def on_screen_resume(self) -> None:
        if isinstance(page := self.query_one("#pages", ContentSwitcher).visible_content, Page):
            page.enter()


class LaminoscanApp(App[None]):
    TITLE = "laminoscan"
    HORIZONTAL_BREAKPOINTS = [(0, "-narrow"), (120, "-wide")]  # noqa: RUF012
    VERTICAL_BREAKPOINTS = [(0, "-short"), (36, "-tall")]  # noqa: RUF012
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("f1,question_mark", "help", "Help", key_display="F1"),
        Binding("ctrl+t", "toggle_theme", "Light or dark", show=False),
        Binding("ctrl+q", "quit", "Quit", priority=True),
    ]

    def __init__(self, folder: Path) -> None:
        styles = sorted(Path(__file__).parent.rglob("*.tcss"), key=lambda path: len(path.parts))
        super().__init__(css_path=[*styles])
        self.folder = folder.absolute()
        self._main = _Main()
        self._pages: dict[str, Page] = {}
        self.register_theme(DARK)
        self.register_theme(LIGHT)
        self.theme = LIGHT.name if preference("theme") == LIGHT.name else DARK.name

    def get_default_screen(self) -> Screen[None]:
        return self._main

    def get_system_commands(self, screen: Screen[Any]) -> Iterator[SystemCommand]:
        yield from commands(screen)
        if screen is self._main:
            for name, (page, way) in WAYS.items():
                yield SystemCommand(f"laminoscan {name}", f"{page.title()}: {way}", partial(self._lead_to, page, way))

    async def _lead_to(self, page: str, way: str) -> None:
        await self.open_page(page)
        self.notify(way)

    def page(self, name: str) -> Page | None:
        """A page, if it was ever opened."""
        return self._pages.get(name)

    async def open_page(self, name: str) -> Page:
        switcher = self._main.query_one("#pages", ContentSwitcher)
        if name not in self._pages:
            self._pages[name] = getattr(import_module(f"laminoscan.tui.{name}.page"), f"{name.title()}Page")()
            await switcher.add_content(self._pages[name], id=f"{name}-page")
        switcher.current = f"{name}-page"
        tabs = self._main.query_one("#tabs", Tabs)
        with tabs.prevent(Tabs.TabActivated):
            tabs.active = name
        self._pages[name].enter()
        return self._pages[name]

    def edit_recipe(self, path: Path, changes: Mapping[str, Any]) -> None:
        """Open its form, with `changes` by dotted key typed in but unsaved."""

        async def edit() -> None:
            cast("RecipesPage", await self.open_page("recipes")).edit(path, changes)

        self.run_worker(edit())

    def show_activity(self, text: str) -> None:
        """A few words beside the tabs, such as how far the queue is."""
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
        self.push_screen(Help(getattr(place, "HELP", None) or "", self.screen))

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
