"""Faults of the tube and the detector, taken out of a scan's line integrals."""
