"""The Geometries tab."""
