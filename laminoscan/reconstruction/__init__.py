"""From line integrals to a volume: SART, its corrections and its filters."""
