"""Filters that run on the volume between SART's updates."""
