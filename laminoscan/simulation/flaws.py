"""The forms of flaws: lumps, cracks, sponges and clouds, each as grains about the origin."""

import math

import numpy as np
from scipy.spatial import KDTree

from laminoscan._core.arrays import Floats, Triple
from laminoscan.errors import InputError
from laminoscan.simulation.grains import FlawForm, Grains
from laminoscan.simulation.settings import DefectSettings
from laminoscan.simulation.solids import Box

_GRAINS_A_PIXEL = 3
_LEAST_A_SIDE, _MOST_A_SIDE = 14, 80
_MOST_ALONG_A_CRACK = 600
_MOST_CLOUD_GRAINS = 3e6
_WAVES = 24
_ASKEW_DEG = (17.0, 31.0, 43.0)  # a lattice whose rows lay along the rays would show as moire
_SPONGE_CELLS = 5  # across the least width of a sponge


def drawn_mm(span_mm: float | tuple[float, float] | None, random: np.random.Generator) -> float:
    """Evenly in its logarithm. 0 if there is none."""
    return float(np.exp(random.uniform(*np.log(span_mm)))) if isinstance(span_mm, tuple) else span_mm or 0.0


def make_form(table: DefectSettings, pixel_mm: float, random: np.random.Generator) -> FlawForm:
    """The pixel decides how fine the grains are, and nothing else."""
    direction_deg, lean_deg = (
        random.uniform(*span) if isinstance(span, tuple) else span for span in (table.direction_deg, table.lean_deg)
    )
    grain_mm = pixel_mm / _GRAINS_A_PIXEL
    if table.kind == "porosity":
        return FlawForm(_cloud(table, grain_mm, random), (0, 0, 0))
    if table.kind == "shrinkage":
        return _turned(_sponge(table, grain_mm, random), (0, 0, direction_deg))
    if table.kind in ("pore", "inclusion"):
        return _turned(_lump(table, grain_mm, random), (0, 0, direction_deg))
    length_mm, opening_mm = drawn_mm(table.length_mm or table.diameter_mm, random), drawn_mm(table.opening_mm, random)
    height_mm = drawn_mm(table.height_mm, random) or length_mm / 3
    if table.is_lens:
        height_mm, opening_mm, lean_deg = length_mm, opening_mm * 2 / 3, math.degrees(math.asin(random.random()))
    grains = _crack(table, length_mm, height_mm, opening_mm, grain_mm, random)
    measures = {"length_mm": length_mm, "height_mm": height_mm, "opening_mm": opening_mm}
    measures |= {"direction_deg": direction_deg % 180, "lean_deg": abs((lean_deg + 90) % 180 - 90)}
    return _turned(grains, (lean_deg, 0, direction_deg), measures)


def _axes(rotation_deg: Triple) -> Floats:
    return Box((0, 0, 0), (2, 2, 2), 1, rotation_deg).half_axes_mm


def _turned(grains: Grains, rotation_deg: Triple, measures: dict[str, float] | None = None) -> FlawForm:
    points_mm = grains.points_mm @ _axes(rotation_deg).T
    return FlawForm(Grains(points_mm, grains.volumes_mm3, grains.width_mm), rotation_deg, measures or {})


def _waves(
    points: Floats, wavelengths: tuple[float, float], random: np.random.Generator, slope: bool = False
) -> Floats:
    """A smooth random field at (n, dimensions) points, with a spread of 1; or with `slope`, a slope of about 1."""
    ways = random.normal(size=(_WAVES, points.shape[1]))
    numbers = 2 * np.pi / np.exp(random.uniform(math.log(wavelengths[0]), math.log(wavelengths[1]), _WAVES))
    ways *= (numbers / np.linalg.norm(ways, axis=1))[:, None]
    amplitudes = math.sqrt(2 / _WAVES) * (math.sqrt(points.shape[1]) / numbers if slope else np.ones(_WAVES))
    phases = (points @ ways.T + random.uniform(0, 2 * np.pi, _WAVES)).astype(np.float32)
    return (np.sin(phases) @ amplitudes.astype(np.float32)).astype(np.float64)


def _ball(radii_mm: Floats, grain_mm: float) -> tuple[Floats, float]:
    """The points of an even lattice within an ellipsoid, and their distance."""
    mean_mm = 2 * float(radii_mm.prod()) ** (1 / 3)
    pitch_mm = float(np.clip(grain_mm, mean_mm / _MOST_A_SIDE, mean_mm / _LEAST_A_SIDE))
    axes = _axes(_ASKEW_DEG)
    counts = np.minimum(np.linalg.norm(axes.T * radii_mm, axis=1) / pitch_mm, 2 * _MOST_A_SIDE)
    pitch_mm = max(pitch_mm, float((np.linalg.norm(axes.T * radii_mm, axis=1) / counts).max()))
    lattice = np.stack(np.meshgrid(*(np.arange(-int(n), int(n) + 1.0) for n in counts), indexing="ij"), axis=-1)
    points_mm = lattice.reshape(-1, 3) @ (pitch_mm * axes.T)
    return points_mm[((points_mm / radii_mm) ** 2).sum(axis=1) <= 1], pitch_mm


def _lump(table: DefectSettings, grain_mm: float, random: np.random.Generator) -> Grains:
    diameter_mm = drawn_mm(table.diameter_mm, random)
    radii_mm = diameter_mm / 2 * np.array([table.elongation, 1, 1]) / table.elongation ** (1 / 3)
    points_mm, pitch_mm = _ball(radii_mm * (1.1 + 2 * table.lumpiness), grain_mm)
    reach = np.linalg.norm(points_mm / radii_mm, axis=1)
    bulge = _waves(points_mm / radii_mm / np.maximum(reach, 1e-9)[:, None], (1.2, 3), random) if table.lumpiness else 0
    surface = 1 + 2 * table.lumpiness * np.tanh(bulge / 2)
    filled = ((surface - reach) * radii_mm[1] / pitch_mm + 0.5).clip(0, 1)
    points_mm, filled = points_mm[filled > 0], filled[filled > 0]
    # Scaled and centred, so that the lumps change neither its volume nor its place.
    scale = diameter_mm / pitch_mm * (math.pi / 6 / filled.sum()) ** (1 / 3)
    points_mm = scale * (points_mm - np.average(points_mm, axis=0, weights=filled))
    return Grains(points_mm, filled * (scale * pitch_mm) ** 3, scale * pitch_mm)


def _sponge(table: DefectSettings, grain_mm: float, random: np.random.Generator) -> Grains:
    """What is left between dendrites: the sheets on which a random field is near 0, thinning towards the outline."""
    radii_mm = np.array(table.size_mm) / 2
    points_mm, pitch_mm = _ball(radii_mm, grain_mm)
    cell_mm = 2 * radii_mm.min() / _SPONGE_CELLS
    order = abs(_waves(points_mm, (2 * cell_mm, 5 * cell_mm), random)) / (
        1.2 - ((points_mm / radii_mm) ** 2).sum(axis=1)
    )
    points_mm = points_mm[order <= np.percentile(order, table.void_percent or 0)]
    return Grains(points_mm, np.full(len(points_mm), pitch_mm**3), pitch_mm)


def _cloud(table: DefectSettings, grain_mm: float, random: np.random.Generator) -> Grains:
    """Spheres that do not touch, strewn evenly through a box."""
    size_mm, span_mm = np.array(table.size_mm), np.broadcast_to(table.diameter_mm or 0.0, 2)
    side = float(np.clip(span_mm[1] / grain_mm / 1.5, 3, 12))
    lattice = np.stack(np.meshgrid(*[np.arange(-6.0, 7)] * 3), axis=-1).reshape(-1, 3) @ _axes(_ASKEW_DEG).T
    unit = lattice[np.linalg.norm(lattice, axis=1) <= side / 2]
    unit *= math.sqrt(3 / 20 / (unit**2).sum(axis=1).mean())  # the second moment of a sphere 1 across
    wanted_mm3 = size_mm.prod() * (table.void_percent or 0) / 100
    count = math.ceil(wanted_mm3 / np.mean(math.pi / 6 * np.geomspace(span_mm[0], span_mm[1], 50) ** 3))
    if count * len(unit) > _MOST_CLOUD_GRAINS:
        raise InputError(
            f"the porosity would be {count:,} pores. Give a smaller size_mm or void_percent, or a larger diameter_mm."
        )
    centres_mm, diameters_mm = np.empty((0, 3)), np.empty(0)
    for _ in range(50):
        centres_mm = np.vstack([centres_mm, random.uniform(-0.5, 0.5, (count + 10, 3)) * size_mm])
        diameters_mm = np.append(diameters_mm, span_mm[0] * (span_mm[1] / span_mm[0]) ** random.random(count + 10))
        first, second = KDTree(centres_mm).query_pairs(span_mm[1], output_type="ndarray").T
        gaps_mm = np.linalg.norm(centres_mm[first] - centres_mm[second], axis=1)
        touching = second[2 * gaps_mm < diameters_mm[first] + diameters_mm[second]]
        centres_mm, diameters_mm = np.delete(centres_mm, touching, axis=0), np.delete(diameters_mm, touching)
        if math.pi / 6 * (diameters_mm**3).sum() >= wanted_mm3:
            break
    volumes_mm3 = math.pi / 6 * diameters_mm**3
    kept = slice(int(np.searchsorted(np.cumsum(volumes_mm3), wanted_mm3)) + 1)
    points_mm = (centres_mm[kept, None] + diameters_mm[kept, None, None] * unit).reshape(-1, 3)
    return Grains(points_mm, np.repeat(volumes_mm3[kept] / len(unit), len(unit)), span_mm.mean() / side, len(unit))


def _crack(
    table: DefectSettings,
    length_mm: float,
    height_mm: float,
    opening_mm: float,
    grain_mm: float,
    random: np.random.Generator,
) -> Grains:
    """Along x and upright. One that breaks a face hangs from z = 0, or stands on it."""
    pitch_mm = float(np.clip(grain_mm, max(length_mm, height_mm) / _MOST_ALONG_A_CRACK, length_mm / _LEAST_A_SIDE))
    wavelengths_mm = (length_mm / 10, length_mm / 1.5)
    forks = random.uniform((-0.3, 0.2, 25), (0.15, 0.35, 50), (table.branches, 3))  # where, how long, at what angle
    path_seed, *branch_seeds = random.integers(2**62, size=1 + table.branches)

    def sideways_mm(places_mm: Floats, seed: int) -> Floats:
        return table.tortuosity * _waves(places_mm, wavelengths_mm, np.random.default_rng(seed), slope=True)

    def sheet(long_mm: float, high_mm: float, mean_mm: float, seed: int, is_branch: bool) -> tuple[Floats, Floats]:
        counts = max(round(long_mm / pitch_mm), 2), max(round(high_mm / pitch_mm), 2)
        along, up = (each.ravel() for each in np.meshgrid(*((np.arange(n) + 0.5) / n for n in counts)))
        # From the widest place to the edge: a branch is widest at its fork, and an open crack at the face.
        outward, upward = along if is_branch else 2 * along - 1, up if table.breaks else 2 * up - 1
        power = 8 if table.kind == "lack-of-fusion" else 2  # an unfused bevel keeps its height nearly to its ends
        gaps = np.sqrt(np.maximum(1 - outward**power - upward**power, 0))
        x = long_mm * (along if is_branch else along - 0.5)
        z = high_mm * ({"top": -up, "bottom": up}[table.breaks] if table.breaks else up - 0.5)
        x, z, gaps = x[gaps > 0], z[gaps > 0], gaps[gaps > 0]
        gaps *= mean_mm / gaps.mean()
        y = sideways_mm(np.column_stack([x, z]), seed)
        layers = min(math.ceil(gaps.max() / pitch_mm), _LEAST_A_SIDE)
        through = ((np.arange(layers) + 0.5) / layers - 0.5)[:, None] * gaps
        points_mm = np.stack(np.broadcast_arrays(x, y + through, z), axis=-1).reshape(-1, 3)
        return points_mm, np.tile(gaps * long_mm * high_mm / math.prod(counts) / layers, layers)

    sheets = [sheet(length_mm, height_mm, opening_mm, path_seed, False)]
    for number, ((place, share, angle_deg), seed) in enumerate(zip(forks, branch_seeds, strict=True)):
        points_mm, volumes_mm3 = sheet(share * length_mm, 0.7 * height_mm, 0.7 * opening_mm, seed, True)
        at_fork_mm = points_mm[:, ::2] * (0, 1)
        points_mm[:, 1] -= sideways_mm(at_fork_mm, seed)
        points_mm = points_mm @ _axes((0, 0, angle_deg * (-1) ** number)).T
        points_mm[:, 0] += place * length_mm
        points_mm[:, 1] += sideways_mm(np.add(at_fork_mm, (place * length_mm, 0)), path_seed)
        sheets.append((points_mm, volumes_mm3))
    return Grains(np.vstack([each[0] for each in sheets]), np.concatenate([each[1] for each in sheets]), pitch_mm)
