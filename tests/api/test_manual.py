"""The examples, and the code on the manual's page, run as they are written."""

import importlib.util
import re
import runpy
import shutil
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
PRINTED = {"from_arrays.py": ["reject", "pore of 1.2 mm", "pore of 0.7 mm"], "from_folder.py": ["accept", "Volume("]}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_an_example_prints_its_result(path, capsys):
    runpy.run_path(str(path))
    lines = capsys.readouterr().out.splitlines()
    assert all(any(line.startswith(words) for line in lines) for words in PRINTED[path.name])


def test_the_page_runs_from_top_to_bottom(images, integrals, small_loaded, small_recipe, small_scan):
    arrays = dict(zip(("counts", "flats", "darks"), images, strict=True))
    for name, array in (arrays | {"projections": integrals, "vectors": small_loaded.geometry.vectors}).items():
        np.save(f"{name}.npy", array)
    for name in ("recipe.toml", "geometry.toml"):
        shutil.copy(small_recipe.with_name(name), name)
    shutil.copytree(small_scan, "scans/plate-0001")
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(encoding="utf-8"), re.DOTALL)
    assert len(blocks[0].splitlines()) <= 10
    names = {}
    for block in blocks:
        if "astra(" not in block or importlib.util.find_spec("astra"):
            exec(block, names)
    assert all(isinstance(names[axis], int) for axis in "zyx")
    assert (names["passed"], names["report"].heading.serial) == (False, "A-0001")
