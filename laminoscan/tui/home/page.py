from laminoscan.tui.pages import Page


class HomePage(Page):
    pass
