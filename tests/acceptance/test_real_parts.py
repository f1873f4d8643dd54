"""Cracks, walls, porosity, clusters and stretches of weld, against closed forms."""

import math
from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from laminoscan.acceptance.settings import Rule, Zone
from laminoscan.findings import flag
from laminoscan.geometry.slab import Slab
from laminoscan.recipe import Recipe
from laminoscan.results.wording import sentences
from tests.indications import GRID, X, Y, columns, crack, faces, judged, pore, wall_loss

SIZE = Rule(kind="pore", measure="diameter_mm", max=2)
CRACKS = Rule(kind="crack", measure="length_mm", max=9)
LEFT = Zone(name="left", centre_mm=(-5, 0, 0), size_mm=(10, 20, 4))
SKIPPED = LEFT.model_copy(update={"name": "skipped", "ignore": True})


def verdict(*arguments, **options):
    return judged(*arguments, **options).verdict


def said(*arguments, **options):
    return "\n".join(sentences(judged(*arguments, **options).coded_reasons))


@pytest.mark.parametrize(
    ("rule", "right"),
    [
        ({"kind": "pore", "measure": "diameter_mm", "max": 1}, "review"),
        ({"measure": "diameter_mm", "max": 1}, "review"),
        ({"kind": "crack", "measure": "diameter_mm", "max": 1}, "review"),
        ({"measure": "volume_percent", "max": 1}, "review"),
        ({"measure": "count", "max": 3}, "review"),
        ({"kind": "pore", "measure": "length_mm", "max": 5}, "review"),
        ({"kind": "pore", "measure": "length_mm", "max": 3}, "reject"),
        ({"measure": "length_mm", "max": 5}, "accept"),
        ({"kind": "crack", "measure": "length_mm", "max": 4.25}, "accept"),
        ({"kind": "crack", "measure": "length_mm", "max": 4.15}, "review"),
        ({"kind": "crack", "measure": "length_mm", "max": 3.85}, "review"),
        ({"kind": "crack", "measure": "length_mm", "max": 3.75}, "reject"),
        ({"kind": "crack", "measure": "height_mm", "max": 2}, "accept"),
        ({"kind": "crack", "measure": "height_mm", "max": 1}, "review"),
        ({"kind": "crack", "measure": "height_mm", "max": 0.5}, "reject"),
        ({"kind": "crack", "measure": "count", "max": 0}, "reject"),
    ],
)
def test_which_rules_judge_a_crack_that_is_far_under_min_diameter(rule, right):
    findings = judged([crack(4)], [Rule(**rule)], min_diameter_mm=0.9)
    assert (findings.verdict, [each.verdict for each in findings.defects]) == (right, [right])


def test_a_crack_is_ranked_by_its_length():
    assert [each.kind for each in judged([pore(1, 5), crack(4)], []).defects] == ["crack", "pore"]


def test_a_rule_on_cracks_needs_a_scan_that_can_show_one():
    assert verdict([], [SIZE, CRACKS]) == verdict([], [SIZE], crack_mm=None) == "accept"
    blind = judged([], [SIZE, CRACKS], crack_mm=None)
    assert (blind.verdict, blind.evaluable) == ("review", False)


@pytest.mark.parametrize(("x", "y", "right"), [(3.6, 0, "reject"), (0, 1.6, "accept"), (2.9, 1, "reject")])
def test_spacing_runs_from_a_cracks_own_outline(x, y, right):
    assert verdict([crack(6), pore(0.4, x, y)], [SIZE, CRACKS, Rule(measure="spacing_mm", min=1.1)]) == right


@pytest.mark.parametrize(("direction", "right"), [(0, "reject"), (90, "accept")])
def test_a_zone_judges_the_crack_whose_tip_is_in_it(direction, right):
    none_there = Rule(kind="crack", measure="count", max=0, zone="left")
    assert verdict([crack(6, 2, direction=direction)], [CRACKS, none_there], [LEFT]) == right
    assert judged([crack(6, -2, direction=direction)], [], [SKIPPED]).defects[0].ignored == (direction == 90)


@pytest.mark.parametrize(
    ("limits", "right"),
    [
        ({"min": 1.85}, "accept"),
        ({"min": 1.95}, "review"),
        ({"min": 2.15}, "reject"),
        ({"min": 1, "max": 3.65}, "accept"),
        ({"min": 1, "max": 3.45}, "review"),
        ({"min": 1, "max": 3.35}, "reject"),
        ({"max": 4}, "review"),  # nothing judges the loss
    ],
)
def test_the_wall_is_judged_at_its_thinnest_and_thickest(limits, right):
    findings = judged([wall_loss()], [Rule(kind="wall", measure="thickness_mm", **limits)], shape=faces())
    assert findings.verdict == right
    assert (findings.wall.least_mm, findings.wall.greatest_mm) == pytest.approx((2, 3.5), abs=0.01)
    assert findings.wall.least_at_mm == pytest.approx((-5, 2), abs=0.06)


def test_a_wall_loss_passes_only_by_its_own_rules():
    wall = Rule(kind="wall", measure="thickness_mm", min=1.5)
    for rule in (Rule(measure="length_mm", max=9), Rule(measure="diameter_mm", max=9), Rule(measure="count", max=9)):
        assert "1 wall loss was found, and no rule allows" in said([wall_loss()], [rule], shape=faces())
    assert verdict([wall_loss(left_mm=1)], [wall], shape=faces()) == "reject"
    assert verdict([wall_loss()], [Rule(kind="wall-loss", measure="length_mm", max=9)], shape=faces()) == "accept"
    assert verdict([], [wall], shape=Slab(3)) == "review"


def test_the_wall_in_zones():
    wall, right = (
        Rule(kind="wall", measure="thickness_mm", min=2.5),
        Zone(name="r", centre_mm=(5, 0, 0), size_mm=(9, 20, 4)),
    )
    assert verdict([], [wall], [SKIPPED], shape=faces()) == "accept"
    assert verdict([], [wall], [SKIPPED.model_copy(update={"size_mm": (10, 20, 0.5)})], shape=faces()) == "reject"
    assert verdict([], [wall.model_copy(update={"zone": "r"})], [right], shape=faces()) == "accept"
    assert verdict([], [wall.model_copy(update={"zone": "left"})], [LEFT], shape=faces()) == "reject"


def test_a_wall_that_is_thickest_beside_an_inclusion_may_be_only_its_shadow():
    shape, thickest = faces(0), Rule(kind="wall", measure="thickness_mm", max=4)
    shape.top_mm[np.hypot(X[0] - 6, Y[0] - 0.5) < 0.5] += 2
    allowed, spot = (
        Rule(kind="inclusion", measure="diameter_mm", max=1),
        pore(0.5, kind="inclusion", centre_mm=(6, 0, 0)),
    )
    assert verdict([], [thickest], shape=shape) == "reject"
    found = judged([spot], [thickest, allowed], shape=shape)
    assert found.verdict == "review"
    assert found.wall.greatest_mm - found.wall.greatest_uncertainty_mm == pytest.approx(3.4, abs=0.02)


def test_the_thinnest_wall_is_a_grooves_that_the_map_smooths_away():
    wall = judged([wall_loss(left_mm=1.7)], [], shape=faces(0)).wall
    assert (wall.least_mm, *wall.least_at_mm) == pytest.approx((1.7, -5, 2), abs=0.06)
    assert judged([wall_loss(left_mm=1.7)], [], [SKIPPED], shape=faces(0)).wall.least_mm == pytest.approx(3)


def test_a_pipes_wall_is_measured_across_itself():
    inner, outer = (np.sqrt(radius**2 - X[0] ** 2 + 0 * Y[0]).astype(np.float32) - 19 for radius in (18, 20))
    pipe = replace(faces(), bottom_mm=inner, top_mm=outer)
    wall = judged([], [], shape=pipe).wall
    assert pipe.thickness_mm(GRID).max() > 2.3
    assert (wall.least_mm, wall.greatest_mm) == pytest.approx((2, 2), abs=0.08)


def test_a_thickness_that_is_no_number_is_not_accepted():
    shape = faces()
    shape.top_mm[50, 50] = math.nan
    assert verdict([], [Rule(kind="wall", measure="thickness_mm", min=1)], shape=shape) == "review"


def porosity(limit, **more):
    return Rule(kind="pore", measure="volume_percent", max=limit, **more)


@pytest.mark.parametrize(("factor", "right"), [(0.8, "reject"), (1.02, "review"), (1.25, "accept")])
def test_porosity_counts_pores_that_no_list_could_hold(factor, right):
    options = {"pore_columns": columns(), "visible_mm": 1.5}
    assert verdict([], [porosity(0.4 * factor)], **options) == right
    assert verdict([], [porosity(10 * factor, window_mm=(4, 4))], **options) == right
    assert verdict([], [porosity(2.5 * factor, window_mm=(8, 8))], **options) == right
    assert verdict([], [porosity(0.8 * factor, zone="left"), SIZE], [LEFT], **options) == right


@pytest.mark.parametrize("band_columns", [1, 200_000])
def test_porosity_is_stored_with_its_worst_place(band_columns, monkeypatch):
    monkeypatch.setattr("laminoscan.acceptance.porosity._BAND_COLUMNS", band_columns)
    found = judged([], [porosity(20, window_mm=(4, 4))], pore_columns=columns()).porosity
    assert (found.percent, found.worst_percent, *found.worst_centre_mm) == pytest.approx((0.4, 10, -5, 3))
    assert found.uncertainty_percent == pytest.approx(100 * math.hypot(0.05 * 4.8, 0.002 * 20) / 1200)
    assert judged([], [], pore_columns=columns()).porosity.window_mm == (3, 3)
    assert judged([], [], [SKIPPED], pore_columns=columns()).porosity.worst_percent == 0


def test_clutter_alone_seldom_rejects_the_worst_of_many_windows():
    rng, rule = np.random.default_rng(0), [porosity(0, window_mm=(1, 1))]
    # White noise of 0.02 mm in columns of 0.01 mm2 sums to 0.002 mm3 over 1 mm2.
    maps = (replace(columns(), pores_mm=rng.normal(0, 0.02, (200, 200)), clutter_mm2=1.96 * 0.002) for _ in range(20))
    assert [verdict([], rule, pore_columns=each) for each in maps].count("reject") <= 1


def test_a_sliver_beside_an_ignored_zone_is_not_taken_for_a_whole_window():
    most = Zone(name="most", centre_mm=(-7, 0, 0), size_mm=(6, 20, 4), ignore=True)
    found = judged([], [porosity(20, window_mm=(4, 4))], [most], pore_columns=columns()).porosity
    assert found.worst_percent == pytest.approx(2.5)


def test_a_zone_that_splits_the_wall_falls_back_on_the_list():
    core, options = Zone(name="core", size_mm=(20, 20, 1)), {"pore_columns": columns(), "shape": Slab(3)}
    assert verdict([], [SIZE, porosity(0.1, zone="core")], [core], **options) == "accept"
    assert verdict([], [SIZE, porosity(0.1, zone="core")], [core], visible_mm=0.8, **options) == "review"
    assert verdict([], [SIZE, porosity(0.1, zone="core", window_mm=(4, 4))], [core], **options) == "review"
    assert (
        verdict([], [SIZE, porosity(0.1, zone="core")], [Zone(name="core", size_mm=(20, 20, 3))], **options) == "reject"
    )


def test_porosity_from_a_faulty_scan_condemns_nothing():
    assert verdict([pore(0.5)], [porosity(0.1)], pore_columns=columns(), flags=[flag("poor-fit")]) == "review"
    assert verdict([], [porosity(9)], pore_columns=replace(columns(), clutter_mm2=math.nan)) == "review"


def test_enclosing_diameter_and_sphericity():
    spongy = pore(1, enclosing_diameter_mm=2, sphericity=1 / 8)
    assert verdict([spongy], [SIZE, Rule(measure="enclosing_diameter_mm", max=1.5)]) == "reject"
    assert verdict([spongy], [Rule(measure="enclosing_diameter_mm", max=2.1)]) == "accept"
    assert verdict([spongy], [SIZE, Rule(measure="sphericity", min=0.4)]) == "reject"
    assert verdict([spongy], [SIZE, Rule(measure="sphericity", min=0.126)]) == "review"
    assert verdict([pore(1)], [SIZE, Rule(measure="sphericity", min=0.4)]) == "accept"


def cluster(limit, measure="enclosing_diameter_mm", **more):
    return [SIZE, Rule(kind="cluster", measure=measure, max=limit, **more)]


def test_clusters_have_their_members_and_the_smallest_sphere():
    triangle = [pore(0.6, 5 + 0.6 * math.cos(turn), 0.6 * math.sin(turn)) for turn in np.radians([0, 120, 240])]
    chain = [pore(1, -6), pore(0.4, -4.5), pore(0.4, -3.8)]
    first, second = judged([*triangle, *chain, pore(0.5, 0, 6)], []).clusters
    assert (first.members, second.members) == ((1, 6, 7), (2, 3, 4))
    assert (first.enclosing_diameter_mm, *first.centre_mm) == pytest.approx((2.9, -5.05, 0, 0), abs=0.01)
    assert (second.enclosing_diameter_mm, *second.centre_mm) == pytest.approx((1.8, 5, 0, 0), abs=0.01)


@pytest.mark.parametrize(
    ("gap", "keys", "right"),
    [
        (0.8, {}, "reject"),
        (1, {}, "review"),
        (1.2, {}, "accept"),
        (0.8, {"gap_mm": "smaller-pore"}, "accept"),
        (0.2, {"gap_mm": "smaller-pore"}, "reject"),
        (1.2, {"gap_mm": 1.5}, "reject"),
    ],
)
def test_rules_on_clusters(gap, keys, right):
    pores = [pore(1), pore(0.4, 0.7 + gap)]
    assert verdict(pores, cluster(1.5, **keys)) == verdict(pores, cluster(0, "count", **keys)) == right
    assert verdict(pores, cluster(3, **keys)) == verdict(pores, cluster(1, "count", **keys)) == "accept"


def summed(limit, **more):
    return [Rule(kind="crack", measure="summed_length_mm", max=limit, **{"stretch_mm": 10} | more)]


@pytest.mark.parametrize(("limit", "right"), [(6.6, "accept"), (6, "review"), (5.4, "reject")])
def test_summed_length_counts_overlaps_once(limit, right):
    cracks = [crack(3, -6, -1), crack(3, -5, 1), crack(2, 0), crack(2, 8)]  # 4 mm, 2 mm, and one out of reach
    assert verdict(cracks, summed(limit, direction_deg=0)) == right
    assert right != "reject" or [c.verdict for c in judged(cracks, summed(limit, direction_deg=0)).defects] == [
        *["reject"] * 3,
        "accept",
    ]


def test_a_crack_across_the_weld_counts_at_its_length():
    assert verdict([crack(5, direction=90)], summed(4, direction_deg=0)) == "reject"


def test_the_welds_direction_is_found():
    side_by_side, seam = [crack(2, x, direction=90) for x in (-3, 0, 3)], Zone(name="seam", size_mm=(9, 20, 4))
    assert verdict(side_by_side, summed(4), shape=faces(pit=0)) == "accept"  # the cap runs along y
    assert verdict(side_by_side, summed(4, zone="seam"), [seam]) == "accept"
    assert "along 0°" in said(side_by_side, summed(4))


@pytest.mark.parametrize(
    ("rule", "cure"),
    [
        ({"kind": "wall", "measure": "thickness_mm", "min": 1}, 'faces = "measured"'),
        ({"kind": "wall-loss", "measure": "count", "max": 0}, 'faces = "measured"'),
        ({"measure": "thickness_mm", "min": 1}, 'kind = "wall"'),
        ({"kind": "wall", "measure": "count", "max": 1}, "use one of thickness_mm"),
        ({"measure": "height_mm", "max": 1}, 'kind = "crack"'),
        ({"measure": "sphericity", "max": 0.5}, "give min"),
        ({"measure": "summed_length_mm", "max": 1}, "give stretch_mm"),
        ({"measure": "summed_length_mm", "max": 25, "stretch_mm": 25}, "lower it"),
        ({"measure": "count", "max": 1, "stretch_mm": 25}, "remove them"),
        ({"measure": "volume_percent", "max": 1, "window_mm": (3, 3)}, 'kind = "pore"'),
        ({"measure": "count", "max": 1, "gap_mm": 1}, 'kind = "cluster"'),
        ({"kind": "cluster", "measure": "count", "min": 1}, "remove min"),
    ],
)
def test_a_rule_that_could_not_be_honoured_is_refused_with_the_cure(rule, cure):
    volume = {"size_mm": GRID.size_mm.tolist(), "voxel_mm": 0.1}
    with pytest.raises(ValidationError, match=cure):
        Recipe(name="a", geometry="a", volume=volume, part={"thickness_mm": 3}, rule=[rule])


def test_porosity_that_may_be_a_halo_cannot_reject_and_is_not_accepted():
    assert verdict([], [porosity(0.3)], pore_columns=columns()) == "reject"
    assert verdict([], [porosity(0.3)], pore_columns=replace(columns(), halo_share=0.5)) == "review"
    assert verdict([], [porosity(0.45)], pore_columns=replace(columns(), halo_share=0.5)) == "accept"
