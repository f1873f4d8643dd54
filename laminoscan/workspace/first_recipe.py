"""What `set_up` found, as commented files."""

from pathlib import Path

import tomlkit
from tomlkit.items import Item, Table

from laminoscan._core.atomic import new_file
from laminoscan.errors import InputError
from laminoscan.pipeline.setup import SetUp
from laminoscan.workspace.presenting import estimate_lines, geometry_text

_COMMENTS = {
    "geometry": 'A geometry file beside this one, or "scan" for the scanner\'s own file.',
    "transpose": "The axis runs along the stored images' rows.",
    "bin": "For finer detail, lower this and voxel_mm alike.",
    "thickness_mm": 'A weld or a casting also needs faces = "measured", and a deeper volume.',
    "size_mm": "x, y and z. Nothing outside this box is inspected.",
}
_RULES = """
# With no rule, any indication sends the part to review. Limits are written so:
# [[rule]]
# kind = "pore"
# measure = "diameter_mm"
# max = 1.0
"""


def geometry_path_of(recipe: Path) -> Path:
    return recipe.with_name(f"{recipe.stem}-geometry.toml")


def check_free(recipe: Path) -> None:
    if recipe.suffix.lower() != ".toml":
        raise InputError(f"{recipe}: would hold a recipe. Give a name that ends in .toml.")
    for path in (recipe, geometry_path_of(recipe)):
        if path.exists():
            raise InputError(f"{path}: already exists, and is never overwritten. Choose another name, or move it away.")


def write_first_recipe(found: SetUp, path: Path) -> list[Path]:
    """The recipe, and its geometry unless that comes with each scan."""
    check_free(path)
    has_own = found.recipe["geometry"] != "scan"
    table = found.recipe | ({"geometry": geometry_path_of(path).name} if has_own else {})
    document = tomlkit.parse(tomlkit.dumps({key: value for key, value in table.items() if value != {}}))
    for inner in (document, *(each.value for _, each in document.body if isinstance(each, Table))):
        for key in inner.keys() & _COMMENTS.keys():
            if isinstance(item := inner.item(key), Item):
                item.comment(_COMMENTS[key])
    said = ["Written by laminoscan setup.", *(": ".join(fact) for fact in found.facts)]
    said += [] if has_own else estimate_lines(found.calibration)
    with new_file(path) as temporary:
        head = "".join(f"# {' '.join(line.split())}\n" for line in said)
        temporary.write_text(head + document.as_string() + _RULES, encoding="utf-8")
        if has_own:
            with new_file(geometry_path_of(path)) as other:
                other.write_text(geometry_text(found.calibration, path.parent), encoding="utf-8")
    return [path, *[geometry_path_of(path)] * has_own]
