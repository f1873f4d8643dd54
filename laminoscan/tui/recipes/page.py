from laminoscan.tui.pages import Page


class RecipesPage(Page):
    pass
