"""The recipe's [report] table."""

import io
from pathlib import Path

from pydantic import Field

from laminoscan.errors import InputError
from laminoscan.ground.settings import RelativePath, Settings
from laminoscan.ground.textfile import read_bytes

MOST_CHARACTERS = 300
_LOGO_PIXELS = (600, 200)


class Letterhead(Settings):
    """What every report of this recipe says of who tested, for whom, and to what."""

    laboratory: str = Field("", max_length=MOST_CHARACTERS, description="The name of the laboratory.")
    address: str = Field("", max_length=MOST_CHARACTERS, description="The laboratory's address.")
    logo: RelativePath | None = Field(None, description="The laboratory's logo: a PNG or JPEG file.")
    customer: str = Field("", max_length=MOST_CHARACTERS, description="Whom the parts are tested for.")
    specification: str = Field(
        "", max_length=MOST_CHARACTERS, description="The standard or drawing that the rules come from."
    )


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
