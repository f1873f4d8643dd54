"""Stored system checks must open whole in every later release. Never edit a sample: add another."""

from pathlib import Path

from laminoscan.results.system_checks import checks_of, exceeded


def test_system_check_1(monkeypatch):
    monkeypatch.setenv("LAMINOSCAN_SCANNERS", str(Path(__file__).parent / "system-check-1"))
    (check,) = checks_of("Sample")
    assert (check.resolution_mm, check.iqi, check.limits["bad_pixels"]) == (0.06, "W13", 50)
    assert list(exceeded([check])) == ["axis_offset_px"]
