"""The geometries, recipes and parts that ship with laminoscan."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]


def shipped_geometries() -> dict[str, Path]:
    return _shipped("geometries")


def shipped_recipes() -> dict[str, Path]:
    return _shipped("recipes")


def shipped_parts() -> dict[str, Path]:
    return _shipped("parts")


def _shipped(folder_name: str) -> dict[str, Path]:
    """A wheel has them inside the package, and a checkout beside it."""
    in_wheel = _PACKAGE / "shipped" / folder_name
    folder = in_wheel if in_wheel.is_dir() else _PACKAGE.parent / folder_name
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}
