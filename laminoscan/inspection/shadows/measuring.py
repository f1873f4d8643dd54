"""Measure in the views what the volume proposed."""

from laminoscan.inspection.evidence import Evidence, Subject


def measure_in_views(evidence: Evidence, subject: Subject) -> Evidence:
    return evidence
