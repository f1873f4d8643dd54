"""Who tested what, and for whom."""

import base64
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import Field

from laminoscan.errors import InputError
from laminoscan.ground.prepared import prepared
from laminoscan.recipe.letterhead import MOST_CHARACTERS, Letterhead, read_logo


class Heading(Letterhead):
    """What is said of one run. A key left empty is taken from the recipe's [report] table."""

    serial: str = Field("", max_length=MOST_CHARACTERS, description="The part's serial number.")
    operator: str = Field("", max_length=MOST_CHARACTERS, description="Who ran the inspection.")
    order: str = Field("", max_length=MOST_CHARACTERS, description="The order or job that the part belongs to.")


def heading_from(labels: Mapping[str, str]) -> Heading:
    """From what was typed. A byte of a legacy code page, which UTF-8 cannot hold, is spelled out."""
    texts = {key: " ".join(text.encode("utf-8", "backslashreplace").decode().split()) for key, text in labels.items()}
    for key, text in texts.items():
        if len(text) > MOST_CHARACTERS:
            raise InputError(f"The {key} has {len(text)} characters. Shorten it to {MOST_CHARACTERS} or fewer.")
    return Heading.model_validate(texts)


def heading_record(heading: Heading | None, letterhead: dict[str, Any] | None) -> dict[str, Any]:
    """As `report.json` holds it. The logo is copied in, so that an export years later needs no other file."""
    tables = letterhead or {}, heading.model_dump() if heading else {}
    record = {key: value for table in tables for key, value in table.items() if value}
    logo = record.pop("logo", None)
    return record | {"logo_png": _logo_text(Path(logo)) if logo else None}


@prepared
def _logo_text(path: Path) -> str:
    return base64.b64encode(read_logo(path)).decode("ascii")
