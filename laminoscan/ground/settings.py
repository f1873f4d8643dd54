"""The base of every table that a user writes.

A key is declared once, as a field with a description; validation, forms and the reference all read that.
"""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationInfo


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


def _beside_its_file(path: Path, info: ValidationInfo) -> Path:
    return (info.context or {}).get("folder", Path()) / path


# Relative to the file that names it, whose folder comes as `context={"folder": ...}`.
RelativePath = Annotated[Path, AfterValidator(_beside_its_file)]
