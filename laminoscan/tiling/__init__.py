"""Volumes larger than memory, reconstructed in overlapping tiles."""
