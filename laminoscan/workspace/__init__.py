"""An operator's folder: its recipes, geometries and results, for any front end."""
