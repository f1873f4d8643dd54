"""What every later release must keep. Add to these lists; a change to what is there breaks users' programs."""

import ast
import inspect
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest

import laminoscan
from laminoscan.findings import Joint

ARRAYS = "projections, geometry, *, volume, flats=None, darks=None, part=None, reconstruction=None, scan=None"
SIGNATURES = {
    "inspect": f"({ARRAYS}, detection=None, board=None, rule=(), zone=(), backend='auto', on_progress=None)",
    "reconstruct": f"({ARRAYS}, backend='auto', on_progress=None)",
    "run": "(recipe, scan, out, *, serial='', operator='', order='', customer='', backend='auto', "
    "memory_bytes=None, on_progress=None)",
    "load_recipe": "(source)",
    "load_geometry": "(source)",
    "read_report": "(path)",
    "read_volume": "(path)",
    "Geometry": "(vectors, *, rows, columns)",
}
ATTRIBUTES = {
    "Geometry": "vectors shape from_astra to_astra",
    "Volume": "values thickness_mm voxel_mm centre_mm axes_mm index to_astra",
    "Recipe": "name path geometry",
    "Report": "verdict reasons defects joints uninspected_percent smallest_visible_mm attenuation_per_mm noise_per_mm "
    "scan to_json evaluable wall porosity clusters crack_visibility",
    "Defect": "id kind centre_mm diameter_mm diameter_uncertainty_mm extent_mm zone ignored "
    "enclosing_diameter_mm sphericity length_mm height_mm opening_mm direction_deg lean_deg wall_left_mm "
    "verdict joints component layer form",
    "Progress": "stage done total",
}
NAMES = {*SIGNATURES, *ATTRIBUTES, "InputError", "OutputError", "Cancelled"}
PACKAGE = Path(laminoscan.__file__).parent


def bare(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


def attributes_of(kind):
    return {*dir(kind), *getattr(kind, "model_fields", ()), *getattr(kind, "__dataclass_fields__", ())}


def test_the_names_are_these_for_people_and_type_checkers():
    assert set(laminoscan.__all__) == NAMES == set(dir(laminoscan)) - {"__version__"}
    stub = ast.parse((PACKAGE / "__init__.pyi").read_text(encoding="utf-8")).body
    homes = {
        name.asname or name.name: line.module
        for line in stub
        if isinstance(line, ast.ImportFrom)
        for name in line.names
    }
    assert homes == {name: getattr(laminoscan, name).__module__ for name in NAMES}
    assert set(ast.literal_eval(stub[-1].value)) == NAMES
    assert (PACKAGE / "py.typed").is_file()


def test_no_submodule_would_replace_a_name():
    assert not NAMES & {module.name for module in pkgutil.iter_modules([str(PACKAGE)])}


def test_the_signatures_hold():
    assert {name: bare(getattr(laminoscan, name)) for name in SIGNATURES} == SIGNATURES
    assert (bare(laminoscan.Geometry.from_astra), bare(laminoscan.Volume.index)) == ("(proj_geom)", "(self, point_mm)")
    assert issubclass(laminoscan.OutputError, laminoscan.InputError)
    assert issubclass(laminoscan.InputError, ValueError)


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_the_attributes_hold_and_are_in_the_manual(name):
    page = (Path(__file__).parents[2] / "docs/python.md").read_text(encoding="utf-8")
    (row,) = (line for line in page.splitlines() if line.startswith(f"| `{name}"))
    for attribute in ATTRIBUTES[name].split():
        assert attribute in attributes_of(getattr(laminoscan, name))
        assert f"`{attribute}" in row


def test_the_attributes_of_unnamed_classes_hold():
    assert {"name", "centre_mm", "diameter_mm", "void_percent", "verdict"} <= attributes_of(Joint)
    assert {"type", "component", "pin", "fill_percent", "solder_percent"} <= attributes_of(Joint)
    assert "notes" in attributes_of(laminoscan.Report.model_fields["scan"].annotation)


def test_importing_loads_no_library():
    code = "import sys, laminoscan; laminoscan.InputError; sys.exit(bool({'numpy', 'pydantic'} & {*sys.modules}))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
