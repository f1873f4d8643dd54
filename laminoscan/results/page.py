"""The report as one HTML page that needs no other file and no network. Only its slice viewer needs a script."""

import base64
import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined, Template

from laminoscan._core.arrays import Float32s
from laminoscan.geometry import Volume
from laminoscan.io.slices import nearest_voxel, widest_plane
from laminoscan.results.blocks import Content
from laminoscan.results.content import describe
from laminoscan.results.drawings import LESS, MORE, OUTSIDE, TOO_LITTLE
from laminoscan.results.outlines import bounds_mm, is_outlined
from laminoscan.results.pictures import BLOCK, StoredVolume, Window, fine_png, grey_png
from laminoscan.results.report import Report
from laminoscan.results.units import LengthUnit

MOST_VOXELS, MOST_CLOSE_VOXELS = 1_500_000, 3_000_000
_MARGIN_VOXELS = 10
_MOST_SLICES, _MOST_ACROSS, _MOST_MARKED = 48, 512, 500


def render_page(report: Report, volume: Volume | StoredVolume, content: Content | None = None) -> str:
    """Pass `content` to share it with the PDF, or to show decisions."""
    script = (files("laminoscan.results") / "templates" / "viewer.js").read_text(encoding="utf-8")
    template = page_template("laminoscan.results", "report.html")
    return template.render(
        content=content or describe(report, volume),
        viewer=viewer_data(report, volume),
        script=script,
        script_sha256=base64.b64encode(hashlib.sha256(script.encode("utf-8")).digest()).decode("ascii"),
    )


@cache
def page_template(package: str, name: str) -> Template:
    """From that package's `templates` folder. It escapes all text, and may include the report's style sheet."""
    templates = Environment(
        loader=ChoiceLoader([PackageLoader(package), PackageLoader("laminoscan.results")]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(at="{:.1f}".format, kind=lambda item: type(item).__name__)
    templates.globals.update(outside=OUTSIDE)
    return templates.get_template(name)


def viewer_data(report: Report, volume: Volume | StoredVolume) -> dict[str, Any]:
    """For `templates/viewer.js`. Triples are (x, y, z)."""
    grid, unit = volume.grid, LengthUnit.for_grid(volume.grid)
    depth, height, width = grid.shape
    along_z, across = math.ceil(depth / _MOST_SLICES), math.ceil(max(height, width) / _MOST_ACROSS)
    while math.ceil(depth / along_z) * math.ceil(height / across) * math.ceil(width / across) > MOST_VOXELS:
        across += 1
    with np.errstate(invalid="ignore", over="ignore"):
        values = np.nan_to_num(_binned(volume, along_z, across), posinf=0, neginf=0)
    low, high = map(float, np.percentile(values.ravel()[::7], [0.5, 99.9]))
    window = min(low, 0), max(high, 1.25 * report.attenuation_per_mm)
    found = report.defects or report.joints
    return {
        "start": found[0].centre_mm if found else grid.centre_mm,
        "blocks": [
            _block(values, window, (0, 0, 0), (across, across, along_z)),
            *(_close_ups(report, volume) if across * along_z > 1 else ()),
        ],
        "plane": "".join(map(str, widest_plane(grid))),
        "counts": grid.shape[::-1],
        "voxel": grid.voxel_mm,
        "low": np.asarray(grid.low_mm).tolist(),
        "unit": {"symbol": unit.symbol, "decimals": unit.decimals, "mm": unit.size_mm},
        "defects": [
            {
                "id": indication.id,
                "kind": indication.kind,
                "centre": indication.centre_mm,
                "radius": indication.size_mm / 2,
                "mask": indication.mask.model_dump() if indication.mask and is_outlined(indication) else None,
                "colour": LESS if indication.kind in TOO_LITTLE else MORE,
            }
            for indication in report.defects[:_MOST_MARKED]
        ],
    }


def _block(
    values: Float32s,
    window: Window,
    first: Sequence[int],
    binning: Sequence[int],
    encode: Callable[[Float32s, Window], str] = grey_png,
) -> dict[str, Any]:
    """Its slices lie one above the other in one PNG."""
    png = encode(values.reshape(-1, values.shape[2])[::-1], window)
    return {"png": png, "window": window, "first": first, "binning": binning, "counts": values.shape[::-1]}


def _close_ups(report: Report, volume: Volume | StoredVolume) -> Iterator[dict[str, Any]]:
    """The voxels around the indications, largest first, as far as there is room."""
    grid, room = volume.grid, MOST_CLOSE_VOXELS
    for indication in report.defects[:_MOST_MARKED]:
        first, last = (np.array(nearest_voxel(grid, each)) for each in bounds_mm(indication, grid))
        first, stop = (first - _MARGIN_VOXELS).clip(0), np.minimum(last + _MARGIN_VOXELS + 1, grid.shape)
        if (count := int((stop - first).prod())) <= room:
            room -= count
            values = np.nan_to_num(volume.values[tuple(map(slice, first, stop))], posinf=0, neginf=0)
            low, high = float(values.min()), float(values.max())
            # Beside something far denser, 256 greys would leave few for the sound material.
            encode = fine_png if high - low > 2 * abs(report.attenuation_per_mm) else grey_png
            yield _block(values, (low, max(high, low + 1e-9)), first[::-1].tolist(), (1, 1, 1), encode)


def _binned(volume: Volume | StoredVolume, along_z: int, across: int) -> Float32s:
    """Means over bins, read block by block."""
    bins, shape = (along_z, across, across), volume.grid.shape
    sizes = [np.bincount(np.arange(count) // size) for count, size in zip(shape, bins, strict=True)]
    sums = np.zeros([len(size) for size in sizes], np.float32)
    for z in range(0, shape[0], BLOCK[0]):
        for y in range(0, shape[1], BLOCK[1]):
            block, place = volume.values[z : z + BLOCK[0], y : y + BLOCK[1]], []
            for axis, (start, size) in enumerate(zip((z, y, 0), bins, strict=True)):
                numbers, firsts = np.unique((start + np.arange(block.shape[axis])) // size, return_index=True)
                if size > 1 and axis < 2:  # reduceat is slow across rows
                    block = np.stack([part.sum(axis) for part in np.split(block, firsts[1:], axis)], axis)
                elif size > 1:
                    block = np.add.reduceat(block, firsts, axis)
                place.append(slice(numbers[0], numbers[-1] + 1))
            sums[tuple(place)] += block
    return sums / np.einsum("i,j,k->ijk", *sizes).astype(np.float32)
