"""The recipe's [report] table."""

from pydantic import Field

from laminoscan.ground.settings import RelativePath, Settings

MOST_CHARACTERS = 300


class Letterhead(Settings):
    """What every report of this recipe says of who tested, for whom, and to what."""

    laboratory: str = Field("", max_length=MOST_CHARACTERS, description="The name of the laboratory.")
    address: str = Field("", max_length=MOST_CHARACTERS, description="The laboratory's address.")
    logo: RelativePath | None = Field(None, description="The laboratory's logo: a PNG or JPEG file.")
    customer: str = Field("", max_length=MOST_CHARACTERS, description="Whom the parts are tested for.")
    specification: str = Field(
        "", max_length=MOST_CHARACTERS, description="The standard or drawing that the rules come from."
    )
