"""What the operator types about a run: serial number, operator, order and customer."""

from collections.abc import Mapping

from laminoscan.errors import InputError
from laminoscan.recipe.letterhead import MOST_CHARACTERS
from laminoscan.report.heading import Heading
from laminoscan.report.model import storable


def heading_from(labels: Mapping[str, str]) -> Heading:
    texts = {key: " ".join(storable(text).split()) for key, text in labels.items()}
    for key, text in texts.items():
        if len(text) > MOST_CHARACTERS:
            raise InputError(f"The {key} has {len(text)} characters. Shorten it to {MOST_CHARACTERS} or fewer.")
    return Heading.model_validate(texts)
