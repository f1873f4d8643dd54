"""Who tested what, and for whom."""

import base64
import io
from pathlib import Path
from typing import Any

from pydantic import Field

from laminoscan.errors import InputError
from laminoscan.ground.textfile import read_bytes
from laminoscan.recipe.letterhead import MOST_CHARACTERS, Letterhead

_LOGO_PIXELS = (600, 200)


class Heading(Letterhead):
    """What is said of one run. A key left empty is taken from the recipe's [report] table."""

    serial: str = Field("", max_length=MOST_CHARACTERS, description="The part's serial number.")
    operator: str = Field("", max_length=MOST_CHARACTERS, description="Who ran the inspection.")
    order: str = Field("", max_length=MOST_CHARACTERS, description="The order or job that the part belongs to.")


def heading_record(heading: Heading | None, letterhead: dict[str, Any] | None) -> dict[str, Any]:
    """As `report.json` holds it. The logo is copied in, so that an export years later needs no other file."""
    tables = letterhead or {}, heading.model_dump() if heading else {}
    record = {key: value for table in tables for key, value in table.items() if value}
    logo = record.pop("logo", None)
    return record | {"logo_png": base64.b64encode(read_logo(Path(logo))).decode("ascii") if logo else None}


def read_logo(path: Path) -> bytes:
    """As a small PNG on white."""
    from PIL import Image, ImageOps

    data = read_bytes(path, "logo", 20_000_000)
    try:
        with Image.open(io.BytesIO(data), formats=("PNG", "JPEG")) as opened:
            logo = ImageOps.exif_transpose(opened).convert("RGBA")
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError):
        raise InputError(f"{path}: the logo is no whole PNG or JPEG picture. Save it again as one of those.") from None
    logo.thumbnail(_LOGO_PIXELS)
    file = io.BytesIO()
    Image.alpha_composite(Image.new("RGBA", logo.size, "white"), logo).convert("RGB").save(file, "PNG")
    return file.getvalue()
