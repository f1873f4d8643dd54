from laminoscan.tui.pages import Page


class RunsPage(Page):
    pass
