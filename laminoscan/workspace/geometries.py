"""A new geometry file from an existing one."""

from pathlib import Path

from laminoscan.errors import InputError
from laminoscan.geometry import Vectors
from laminoscan.geometry.file import load_trajectory
from laminoscan.ground.atomic import new_file
from laminoscan.ground.textfile import read_text
from laminoscan.workspace.paths import can_name_a_file


def copy_geometry(source: Path, folder: Path, name: str) -> Path:
    """Comments and all, with its own copy of any vector file. Nothing is overwritten."""
    import tomlkit

    stem = name.removesuffix(".toml")
    if not can_name_a_file(stem):
        raise InputError(f'"{name}" cannot name a file. Choose another, of letters, digits, spaces and dashes.')
    trajectory, document = load_trajectory(source), tomlkit.parse(read_text(source))
    path = folder / f"{stem}.toml"
    with new_file(path) as geometry:
        if isinstance(trajectory, Vectors):
            document["file"] = f"{stem}-vectors{trajectory.file.suffix}"
            with new_file(folder / str(document["file"])) as vectors:
                vectors.write_bytes(trajectory.file.read_bytes())
        geometry.write_text(tomlkit.dumps(document), encoding="utf-8")
    return path
