"""Starting the terminal UI."""

import sys
from pathlib import Path

from laminoscan.errors import InputError


def open_ui(graphics: str, shown: Path | None = None) -> int:
    """Returns the exit status. With a result or a volume file to be `shown`, the UI ends when that is left."""
    if not (sys.stdin.isatty() and sys.stdout.isatty()):
        raise InputError("The terminal UI needs a terminal. In a script, name a command; see laminoscan --help.")
    from laminoscan.tui.app import LaminoscanApp
    from laminoscan.tui.widgets.picture import use_graphics

    use_graphics(str(graphics))
    app = LaminoscanApp(Path.cwd(), shown)
    app.run()
    return app.return_code or 0
