"""The base of every table that a user writes.

A key is declared once, as a field with a description; validation, forms and the reference all read that.
"""

from pathlib import Path
from typing import Annotated, Any, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationInfo, model_validator


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _a_boolean_is_no_number(cls, table: Any) -> Any:
        """Pydantic would read `max = true` as 1."""
        for key, value in table.items() if isinstance(table, dict) else ():
            items = value if isinstance(value, list | tuple) else [value]
            field = cls.model_fields.get(key)
            if field and any(isinstance(item, bool) for item in items):
                types = _types_in(field.annotation)
                if bool not in types and (int in types or float in types):
                    raise ValueError(f"{key} cannot be true or false; write a number in its place")
        return table


def _types_in(annotation: Any) -> list[Any]:
    return [annotation, *(inner for argument in get_args(annotation) for inner in _types_in(argument))]


def beside(folder: Path, written: str | Path) -> Path:
    """Where a path in a file of `folder` leads. Backslashes part folders, so a file from Windows works anywhere."""
    return folder / str(written).replace("\\", "/")


def _beside_its_file(path: Path, info: ValidationInfo) -> Path:
    return beside(info.context["folder"], path) if info.context and "folder" in info.context else path


# Relative to the file that names it, whose folder comes as `context={"folder": ...}`.
RelativePath = Annotated[Path, AfterValidator(_beside_its_file)]
