from laminoscan.tui.pages import Page


class ResultsPage(Page):
    pass
