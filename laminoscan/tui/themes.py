"""The two themes. Verdicts use success, error and warning, always beside a word and a sign."""

from textual.theme import Theme

DARK = Theme(
    name="laminoscan-dark",
    primary="#4aa3df",
    secondary="#2f6f9f",
    accent="#f5a04a",
    success="#52b788",
    warning="#e9c046",
    error="#f0616d",
    foreground="#dde4ec",
    background="#11161d",
    surface="#182029",
    panel="#232e3b",
    dark=True,
)
LIGHT = Theme(
    name="laminoscan-light",
    primary="#1769aa",
    secondary="#5b94c2",
    accent="#b8560f",
    success="#1e7b4b",
    warning="#946200",
    error="#b3212e",
    foreground="#1b2430",
    background="#fafbfc",
    surface="#eef2f6",
    panel="#dbe3ec",
    dark=False,
)
