"""From a board's balls to its joints: by the design, by a pad list, or by each package's own grid."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from laminoscan._core.arrays import Floats
from laminoscan._core.threads import in_threads
from laminoscan.detection.joints import THRESHOLDS
from laminoscan.detection.joints.balls import ANGLES, Ball, sample
from laminoscan.detection.joints.bridges import find_bridges
from laminoscan.detection.joints.forms import BallForm, forms_of
from laminoscan.detection.joints.layout import PadLayout, designed_grid, listed_grid, tree
from laminoscan.detection.joints.packages import grid_of, heights_mm, packages_of, usual
from laminoscan.detection.joints.shadows import Shadows, SoundBall
from laminoscan.detection.joints.tally import Tally
from laminoscan.detection.joints.voids import Voiding, sound_ball_of, voiding_of
from laminoscan.findings import Indication, Joint, Side, flag, reason
from laminoscan.geometry import Volume
from laminoscan.geometry.board import Land, as_pairs, outward
from laminoscan.io.design.pad_list import Pads
from laminoscan.prepared_scan import PreparedScan
from laminoscan.registration.board import PlacedBoard


@dataclass(frozen=True, eq=False)
class BallGrid:
    """The sites of one component, and the balls that lie at them."""

    packages: list[list[Ball]]  # a pad list may span several
    layout: PadLayout
    component: str | None = None
    side: Side | None = None
    lands: Sequence[Land] = ()  # one for each site, if a design gives them
    z_mm: Floats | None = None  # of each site, if no ball gives it
    is_listed: bool = False

    @property
    def balls(self) -> list[Ball]:
        return [ball for package in self.packages for ball in package]

    @property
    def pins(self) -> dict[int, str]:
        """Of each ball, in the order of the sites. Those on no site are ?1, ?2 and so on."""
        pins = {int(ball): pin for ball, pin in zip(self.layout.holds, self.layout.names, strict=True) if ball >= 0}
        strays = [index for index in range(len(self.balls)) if index not in pins]
        return pins | {index: f"?{number}" for number, index in enumerate(strays, 1)}

    def name_of(self, pin: str) -> str:
        return f"{self.component}.{pin}" if self.component else pin


class _Measured(NamedTuple):
    form: BallForm
    voiding: Voiding | None
    widening: float  # of the true outline over the volume's, which blur draws inwards


def free_grids(balls: Sequence[Ball], pads: Pads | None) -> list[BallGrid]:
    """The heaviest package's balls have plain names, and those of the others begin with P2, P3 and so on."""
    packages = [package for package in packages_of(balls) if len(package) > 1]
    grids = []
    if pads and packages:
        level_mm, reach_mm = np.median([b.centre_mm[2] for b in packages[0]]), usual(packages[0], "radius_mm")
        listed = [each for each in packages if abs(np.median([b.centre_mm[2] for b in each]) - level_mm) < reach_mm]
        places = np.array([ball.place for package in listed for ball in package])
        grids, packages = (
            [BallGrid(listed, listed_grid(places, pads), is_listed=True)],
            [p for p in packages if p not in listed],
        )
    for package in packages:
        grids.append(BallGrid([package], grid_of(package), f"P{len(grids) + 1}" if grids else None))
    return grids


def designed_grids(balls: Sequence[Ball], board: PlacedBoard, lands: Sequence[Land]) -> Iterator[BallGrid]:
    """A further tier of a stacked package is in no design. It has its own grid, and a name such as U1/2."""
    by_component = defaultdict(list)
    for land in lands:
        by_component[land.component, land.side].append(land)
    places = np.array([ball.place for ball in balls], complex)
    z_mm, radii_mm = np.array([(ball.centre_mm[2], ball.radius_mm) for ball in balls]).reshape(-1, 2).T
    for (component, side), own in by_component.items():
        sites = board.placed(np.array([land.centre for land in own]))
        over = (z_mm - board.middle_mm(places) - board.design.face_mm(side)) * outward(side) / radii_mm
        near = tree(sites).query(as_pairs(places))[0] < THRESHOLDS.max_pitch_radii / 3 * radii_mm
        lowest = packages_of(
            [balls[i] for i in np.flatnonzero(near & (over > 0) & (over < THRESHOLDS.tier_radii)).tolist()]
        )
        # Where every ball is missing, the dabs of paste would pass for a package.
        first = [ball for package in lowest if _stands_up(package, board, side) for ball in package]
        layout = designed_grid(np.array([ball.place for ball in first], complex), [land.pin for land in own], sites)
        first = [first[index] for index in np.unique(layout.holds[layout.holds >= 0])]
        layout = designed_grid(np.array([ball.place for ball in first], complex), layout.names, sites)
        z = np.array([board.face_mm(land) + outward(side) * land.axes[1] / 3 for land in own])
        yield BallGrid([first] if first else [], layout, component, side, own, z, is_listed=True)
        above = packages_of(
            [balls[i] for i in np.flatnonzero(_within(sites, places) & (over >= THRESHOLDS.tier_radii)).tolist()]
        )
        tiers = [each for each in above if len(each) >= THRESHOLDS.min_package_balls]
        for number, tier in enumerate(tiers if first else (), 2):
            yield BallGrid([tier], grid_of(tier), f"{component}/{number}", side)


def measure_grids(
    grids: Sequence[BallGrid], volume: Volume, scan: PreparedScan, nominal_mm: float | None, tally: Tally
) -> None:
    packages = [package for grid in grids for package in grid.packages]
    bridges = [each for grid in grids if len(grid.balls) > 1 for each in _bridges_of(grid, volume)]
    tally.indications += bridges
    everyone = np.array([(*ball.centre_mm, ball.radius_mm) for package in packages for ball in package])
    measured: dict[Ball, _Measured] = {}
    for package in packages:
        measured |= zip(package, _measure(package, everyone, volume, scan, tally), strict=True)
    for grid in grids:
        _tally_grid(grid, measured, volume, tally)
    if nominal_mm and packages:
        widths_mm = [2 * usual(package, "radius_mm") * measured[package[0]].widening for package in packages]
        low, high = THRESHOLDS.nominal_shares
        if not any(low < each / nominal_mm < high for each in widths_mm):
            tally.flags.append(flag("balls-off-nominal", diameter_mm=widths_mm[0], nominal_mm=nominal_mm))
        elif len(packages) > 1:
            sizes = ", ".join(f"{each:.2f}" for each in widths_mm)
            tally.notes.append(f"The packages' balls are {sizes} mm across. Each is judged against its own package.")


def _stands_up(package: Sequence[Ball], board: PlacedBoard, side: Side) -> bool:
    places = np.array([ball.place for ball in package])
    over_mm = [ball.centre_mm[2] for ball in package] - board.middle_mm(places) - board.design.face_mm(side)
    return bool(outward(side) * np.median(over_mm) > THRESHOLDS.min_standoff_radii * usual(package, "radius_mm"))


def _within(sites: np.ndarray, places: np.ndarray) -> np.ndarray:
    corners, points = as_pairs(sites), as_pairs(places)
    margin_mm = 0.25 * np.ptp(corners, axis=0).max()
    return np.asarray(((points > corners.min(0) - margin_mm) & (points < corners.max(0) + margin_mm)).all(1))


def _measure(balls: list[Ball], everyone: Floats, volume: Volume, scan: PreparedScan, tally: Tally) -> list[_Measured]:
    centres_mm, radii_mm = np.array([ball.centre_mm for ball in balls]), np.array([ball.radius_mm for ball in balls])
    shadows = Shadows.cut(scan.projections, scan.geometry, centres_mm, radii_mm, everyone)
    sound = sound_ball_of(shadows, balls) if shadows else SoundBall()
    forms = forms_of(volume, balls, sound)

    def voiding(index: int) -> Voiding | None:
        """A misshapen ball's lack is no void."""
        if not shadows or (forms[index].fault and not forms[index].only_narrow_at_a_land):
            return None
        ways = [
            complex(*each.centre_mm[:2]) - balls[index].place for each in tally.indications if each.kind == "bridge"
        ]
        found = voiding_of(shadows, index, balls[index], sound, [way for way in ways if abs(way) < 3 * radii_mm[index]])
        return None if forms[index].fault and found and found.percent < THRESHOLDS.min_narrowing_void_percent else found

    voidings, width_mm = in_threads(voiding, range(len(balls))), 2 * float(np.median(radii_mm))
    visible_mm = float(np.quantile([each.smallest_visible_mm for each in voidings if each] or [width_mm], 0.95))
    tally.visible_mm.append(visible_mm)
    tally.blurs_mm.append(usual(balls, "blur_mm"))
    tally.levels_per_mm += [ball.level_per_mm for ball in balls]
    if (hidden := 100 * (visible_mm / width_mm) ** 2) > THRESHOLDS.max_hidden_percent:
        tally.flags.append(flag("voids-could-hide", percent=min(hidden, 100)))
    if width_mm < THRESHOLDS.min_voxels_across * max(volume.grid.voxel_mm):
        tally.flags.append(flag("balls-too-few-voxels", fewest=THRESHOLDS.min_voxels_across))
    return [_Measured(*each, sound.radius) for each in zip(forms, voidings, strict=True)]


def _tally_grid(grid: BallGrid, measured: Mapping[Ball, _Measured], volume: Volume, tally: Tally) -> None:
    balls, layout = grid.balls, grid.layout
    names, empty = np.array([grid.name_of(pin) for pin in layout.names]), layout.holds < 0
    tally.sites += len(names)
    if not balls:
        assert grid.z_mm is not None
        centre, span_mm = layout.sites.mean(), 2 * float(np.abs(layout.sites - layout.sites.mean()).max())
        tally.add_fault("missing-component", np.array([centre.real, centre.imag, grid.z_mm.mean()]), span_mm, 0, *names)
        return
    radius_mm, level, places = (
        usual(balls, "radius_mm"),
        usual(balls, "level_per_mm"),
        np.array([b.place for b in balls]),
    )
    sites = np.column_stack([as_pairs(layout.sites), heights_mm(balls, layout.sites)])
    offsets_mm = tree(layout.sites).query(as_pairs(places))[0]
    offsets_mm[layout.holds[~empty]] = np.abs(places[layout.holds[~empty]] - layout.sites[~empty])
    for index, pin in grid.pins.items():
        ball, (form, voiding, _) = balls[index], measured[balls[index]]
        tally.add(joint := _joint(grid, pin, ball, measured[ball], float(offsets_mm[index]), volume), voiding)
        if form.fault and voiding:  # the void may be all that is wrong, but that cannot be shown
            tally.doubted["joints-misshapen"].append(joint.name)
        elif form.fault:
            tally.add_fault(form.fault, ball.centre_mm, joint.diameter_mm, level, joint.name)
        elif not voiding:
            tally.doubted["joints-unseen"].append(joint.name)
    centres = np.array([ball.centre_mm for ball in balls])
    half_mm = radius_mm * np.array([1, 1, THRESHOLDS.ball_flattening])
    whole = tally.holds(np.where(empty[:, None], sites, centres[layout.holds]), half_mm)
    seen = whole & tally.covers(sites)
    misshapen = np.array(
        [gap and _holds_solder(volume, site, radius_mm, level) for gap, site in zip(empty & seen, sites, strict=True)]
    )
    for index in np.flatnonzero(empty & seen & ~misshapen).tolist():
        tally.add_fault("missing-joint", sites[index], 2 * radius_mm, level, names[index])
    tally.doubted["joints-cut"] += names[~whole].tolist()
    tally.doubted["joints-unseen"] += names[whole & ~seen].tolist()
    tally.doubted["joints-misshapen"] += names[misshapen].tolist()
    strays = [grid.name_of(pin) for index, pin in grid.pins.items() if index not in layout.holds]
    tally.doubted["joints-off-list" if grid.is_listed else "joints-off-grid"] += strays
    if grid.lands:
        _check_place(grid, offsets_mm, centres, names[~empty].tolist(), tally)
    else:
        _check_layout(grid, radius_mm, tally)


def _bridges_of(grid: BallGrid, volume: Volume) -> list[Indication]:
    """A site with misshapen solder counts as a ball."""
    balls, layout, pins = grid.balls, grid.layout, grid.pins
    radius_mm, level = usual(balls, "radius_mm"), usual(balls, "level_per_mm")
    sites = np.column_stack([as_pairs(layout.sites), heights_mm(balls, layout.sites)])
    odd = [index for index in np.flatnonzero(layout.holds < 0) if _holds_solder(volume, sites[index], radius_mm, level)]
    return find_bridges(
        volume,
        np.vstack([[ball.centre_mm for ball in balls], sites[odd]]),
        np.array([*(ball.radius_mm for ball in balls), *[radius_mm] * len(odd)]),
        [grid.name_of(pin) for pin in (*(pins[index] for index in range(len(balls))), *(layout.names[i] for i in odd))],
        level,
        usual(balls, "blur_mm"),
        layout.pitch_mm,
    )


def _joint(grid: BallGrid, pin: str, ball: Ball, measured: _Measured, offset_mm: float, volume: Volume) -> Joint:
    form, blur_mm = measured.form, max(ball.blur_mm, *volume.grid.voxel_mm)
    widths_mm = (form.lower_width_mm, form.upper_width_mm)[:: outward(grid.side or "top")]
    return Joint(
        name=grid.name_of(pin),
        component=grid.component,
        pin=pin,
        side=grid.side,
        centre_mm=ball.centre_mm.tolist(),
        diameter_mm=2 * ball.radius_mm * measured.widening,
        diameter_uncertainty_mm=THRESHOLDS.ball_uncertainty_radii * ball.radius_mm
        + THRESHOLDS.ball_uncertainty_blurs * blur_mm
        + ball.scatter_mm,
        roundness=ball.roundness,
        offset_mm=offset_mm,
        land_width_mm=widths_mm[0],
        package_width_mm=widths_mm[1],
        height_mm=form.height_mm,
        volume_mm3=form.volume_mm3,
        rise_mm=outward(grid.side or "top") * form.rise_mm,
    )


def _holds_solder(volume: Volume, site_mm: Floats, radius_mm: float, level_per_mm: float) -> bool:
    out = radius_mm * np.array([[0.3], [0.6], [0.8]])
    disc = sample(volume, site_mm[0] + out * np.cos(ANGLES), site_mm[1] + out * np.sin(ANGLES), site_mm[2])
    return bool((disc > THRESHOLDS.solder_contrast * level_per_mm).mean() > THRESHOLDS.min_misshapen_share)


def _check_place(grid: BallGrid, offsets_mm: Floats, centres_mm: Floats, names: list[str], tally: Tally) -> None:
    """A turned package is off at its corners only."""
    off_mm = float(np.quantile(offsets_mm, 0.8))
    if off_mm > THRESHOLDS.max_ball_offset_lands * np.median([land.axes[2] for land in grid.lands]):
        tally.add_fault("misplaced-component", centres_mm.mean(0), off_mm, 0, *names)


def _check_layout(grid: BallGrid, radius_mm: float, tally: Tally) -> None:
    layout = grid.layout
    beyond = np.column_stack([as_pairs(layout.beyond), np.full(len(layout.beyond), tally.grid.centre_mm[2])])
    # A tier is no wider than the package that bears it.
    if not grid.side and not tally.holds(beyond, np.array([1, 1, 0]) * radius_mm / 4).all():
        tally.flags.append(flag("grid-may-go-on"))
    if (empty := float((layout.holds < 0).mean())) > THRESHOLDS.max_empty_share:
        tally.flags.append(flag("empty-pads" if grid.is_listed else "empty-sites", percent=100 * empty))
    if layout.left_out:
        tally.grounds.append(reason("accept", "hollow-grid", count=layout.left_out, component=grid.component))
    if grid.is_listed:
        first = layout.sites[0]
        tally.notes.append(
            f"The pad list was turned by {layout.turn_deg:z.1f}° and shifted onto the balls, so that {layout.names[0]} "
            f"lies at x = {first.real:z.2f}, y = {first.imag:z.2f} mm."
        )
        if not math.isclose(layout.turn_deg, 0, abs_tol=46):
            tally.flags.append(flag("pads-turned", turn_deg=layout.turn_deg))
