"""`laminoscan` with no command."""

import sys
from enum import StrEnum
from pathlib import Path

from laminoscan.errors import InputError


class Graphics(StrEnum):
    HALF_CELLS = "half-cells"
    SIXEL = "sixel"
    KITTY = "kitty"


def open_ui(graphics: Graphics) -> int:
    """Returns the exit status."""
    if not (sys.stdin.isatty() and sys.stdout.isatty()):
        raise InputError("The terminal UI needs a terminal. In a script, name a command; see laminoscan --help.")
    from laminoscan.tui.app import LaminoscanApp
    from laminoscan.tui.widgets.picture import use_graphics

    use_graphics(graphics.value)
    app = LaminoscanApp(Path.cwd())
    app.run()
    return app.return_code or 0
