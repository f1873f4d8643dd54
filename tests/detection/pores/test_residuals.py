"""The trial of candidates against exact projections."""

import numpy as np
import pytest

from laminoscan._core.progress import ignore_progress
from laminoscan._core.simd import aligned_zeros
from laminoscan.detection.pores.residuals import PointMasses, Residuals
from laminoscan.geometry import Grid
from laminoscan.prepared_scan import PreparedScan
from laminoscan.reconstruction.reconstruct import measure_rays
from laminoscan.simulation import Ellipsoid
from tests.rigs import LAMINOGRAPHY, distances_mm, views_of

GRID = Grid((24, 40, 40), (0.2,) * 3)
PER_MM = 0.1


def ball(centre_mm, diameter_mm):
    places = np.argwhere(distances_mm(GRID, centre_mm) < diameter_mm / 2)
    share = np.pi / 6 * diameter_mm**3 / (len(places) * 0.2**3)
    return PointMasses.of(places, np.full(len(places), share * PER_MM), GRID)


@pytest.mark.parametrize("rig", LAMINOGRAPHY)
def test_a_flaw_is_confirmed_and_its_smear_refuted_once_it_is_taken_out(rig):
    geometry, flaw, smear = LAMINOGRAPHY[rig], ball((1, 0, -0.5), 1.4), ball((1, 0, 0.9), 1.0)
    projections = views_of([Ellipsoid((1, 0, -0.5), (1.4,) * 3, PER_MM)], geometry, photons=50_000)
    rays = measure_rays(PreparedScan(projections, geometry), GRID, "cpu", ignore_progress, None)
    residuals = Residuals(rays, aligned_zeros(GRID.shape), 1e-4)
    evidence = residuals.evidence(flaw)
    assert evidence.confirms()
    assert evidence.amplitude == pytest.approx(1, abs=0.1)
    assert not residuals.evidence(ball((-2, 2, 0), 1.4)).confirms()
    residuals.subtract(flaw)
    assert not residuals.evidence(smear).confirms()
    assert not residuals.evidence(flaw).confirms()
    residuals.restore(flaw)
    assert residuals.evidence(flaw).amplitude == pytest.approx(evidence.amplitude, rel=1e-3)
