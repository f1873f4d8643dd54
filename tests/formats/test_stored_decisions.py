"""Stored decisions must open whole in every later release. Never edit a sample: add another."""

import json
from pathlib import Path

from laminoscan.results.decisions import read_decisions
from laminoscan.results.report import read_report


def test_decisions_1():
    folder = Path(__file__).parent / "decisions-1"
    decisions = read_decisions(folder)
    assert (decisions.signed, decisions.signature.against, decisions.indications[1].confirmed) == (
        "accept",
        True,
        False,
    )
    stored = [json.loads(path.read_bytes()) for path in sorted(folder.glob("decisions/*.json"))]
    assert [
        record.model_dump(exclude_unset=True) | {"time": record.time.isoformat()} for record in decisions.records
    ] == stored


def test_decisions_2():
    folder = Path(__file__).parent / "decisions-2"
    decisions = read_decisions(folder)
    amended = decisions.applied_to(read_report(folder))
    assert (decisions.signature.word, amended.verdict) == ("signed as accept, against the rules", "reject")
    assert [(each.kind, each.diameter_mm, each.centre_mm) for each in amended.report.defects] == [
        ("pore", 1.5, (1, 0, 0))
    ]


def test_decisions_2_with_what_was_kept():
    decisions = read_decisions(Path(__file__).parent / "decisions-2-kept")
    profile, comparison = decisions.kept[1].measurement, decisions.kept[3].comparison
    assert (list(decisions.kept), decisions.signed, decisions.signature.level) == ([1, 3], "accept", "RT 2")
    assert (profile.profile_per_mm, profile.look.stratum) == ((0.075,) * 3, (3, "least", None))
    assert (comparison.summary, comparison.changes[0].before.size_mm) == ("1 gone", 1.5)
