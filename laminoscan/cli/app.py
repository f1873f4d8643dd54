"""The list of commands, and the program's start and end."""

import atexit
import gc
import signal
import sys
from typing import Annotated

import typer

from laminoscan import __version__
from laminoscan.cli import (
    calibrate,
    check,
    compare,
    deciding,
    demo,
    doctor,
    new,
    pod,
    reconstruct,
    reference,
    revisions,
    run,
    simulate,
    summary,
    verify,
    watch,
)
from laminoscan.cli.status import Status, explain
from laminoscan.cli.text import say, show, tolerate_any_character
from laminoscan.cli.ui import Graphics, open_ui

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit status: 0 accept or done, 3 reject, 4 review, 2 bad input, 1 a fault in laminoscan.",
)
for command in (
    demo.demo,
    new.new,
    check.check,
    calibrate.calibrate,
    reference.reference,
    run.run,
    watch.watch,
    summary.summary,
    reconstruct.reconstruct,
    compare.compare,
    simulate.simulate,
    deciding.decide,
    deciding.sign,
    deciding.export,
    verify.verify,
    doctor.doctor,
):
    app.command()(command)
app.add_typer(revisions.revisions, name="revisions")
app.add_typer(pod.pod, name="pod")


def _show_version(wanted: bool) -> None:
    if wanted:
        show(f"laminoscan {__version__}")
        raise typer.Exit


@app.callback(invoke_without_command=True)
def _start(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", help="Show the version and exit.", callback=_show_version, is_eager=True)
    ] = False,
    graphics: Annotated[
        Graphics, typer.Option(envvar="LAMINOSCAN_GRAPHICS", help="How the terminal UI draws pictures.")
    ] = Graphics.HALF_CELLS,
) -> None:
    """X-ray laminography of flat parts, from the scanner's folder to a verdict.

    With no command, opens the terminal UI in this folder. New here? Try: laminoscan demo
    """
    if context.invoked_subcommand is None:
        raise typer.Exit(open_ui(graphics))


def main() -> None:
    # Numba makes half a million lasting objects, and searching them for garbage took a tenth of a small run.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    tolerate_any_character()
    # A scheduler's stop then clears away unfinished work, as Ctrl-C does.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app(prog_name="laminoscan")
    except SystemExit as end:
        if end.code == Status.INTERRUPTED:
            say("Stopped. Finished results are kept, and nothing is left half written.")
        raise
    except Exception as error:
        sys.exit(explain(error))
    finally:
        signal.signal(signal.SIGTERM, previous)
