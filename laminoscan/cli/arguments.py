"""Arguments that several commands share."""

import re
from enum import StrEnum
from typing import Annotated

import typer

RecipeArgument = Annotated[
    str, typer.Argument(metavar="RECIPE", help="A recipe file, or the name of a shipped recipe.", show_default=False)
]


class BackendName(StrEnum):
    AUTO = "auto"
    CPU = "cpu"
    ASTRA = "astra"


def size_in_bytes(text: str) -> int:
    """Units are decimal, as printed sizes are, unless written as MiB, GiB or TiB."""
    found = re.fullmatch(r"(\d{1,15}(?:\.\d+)?) ?([MGT])(I?)B?", text.strip().upper())
    size = int(float(found[1]) * (1024 if found[3] else 1000) ** (2 + "MGT".index(found[2]))) if found else 0
    if size < 1:
        raise typer.BadParameter(f"{text!r} is not a size. Give a number above 0 and its unit, such as 2G or 500M.")
    return size


BackendOption = Annotated[
    BackendName, typer.Option(help="What projects. auto takes ASTRA where a GPU passes its self-test, else the CPU.")
]
MemoryOption = Annotated[
    int | None,
    typer.Option(
        metavar="SIZE", parser=size_in_bytes, help="The memory to use, such as 2G or 500M. By default, what is free."
    ),
]
WorkersOption = Annotated[
    int | None, typer.Option(metavar="N", min=1, help="Spread the work over so many processes on this machine.")
]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Spread the work over the workers of a running Dask scheduler.")
]
