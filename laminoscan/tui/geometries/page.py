from laminoscan.tui.pages import Page


class GeometriesPage(Page):
    pass
