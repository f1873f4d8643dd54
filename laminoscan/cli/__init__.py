"""The `laminoscan` command. A command imports what it needs when it runs, so that `--help` answers at once."""

from laminoscan.cli.app import main

__all__ = ["main"]
