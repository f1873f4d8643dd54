"""The geometry file."""

from pathlib import Path
from typing import Any, get_args

from laminoscan.errors import InputError
from laminoscan.geometry.trajectories import Trajectory
from laminoscan.ground.schema import as_toml
from laminoscan.ground.tomlfile import did_you_mean, read_table, validate

FORMAT = 1
KINDS: dict[str, type[Trajectory]] = {
    model.model_fields["kind"].default: model for model in get_args(get_args(Trajectory)[0])
}


def load_trajectory(path: str | Path) -> Trajectory:
    path = Path(path)
    table = read_table(path, "geometry file", FORMAT)
    del table["format"]
    kind = table.get("kind")
    if kind is None and "geometry" in table:
        raise InputError(
            f"{path}: is a recipe, where a geometry file is needed. Name the file of the scanner's motion."
        )
    if not isinstance(kind, str) or kind not in KINDS:
        cause = "the key kind is missing" if kind is None else f"kind = {as_toml(kind)} is unknown"
        guess = did_you_mean(str(kind), KINDS) if kind else ""
        raise InputError(f"{path}: {cause}. Give one of: {', '.join(KINDS)}.{guess}")
    return validate(KINDS[kind], table, path, _keys_of_other_kinds(kind))


def trajectory_table(trajectory: Trajectory) -> dict[str, Any]:
    """The keys of its geometry file, ready for JSON or TOML."""
    table = trajectory.model_dump(mode="json", exclude_none=True)
    detector = table.pop("detector")
    return {"format": FORMAT, "kind": trajectory.kind, **table, "detector": detector}


def _keys_of_other_kinds(kind: str) -> dict[str, str]:
    users: dict[str, list[str]] = {}
    for other, model in KINDS.items():
        for key in model.model_fields.keys() - KINDS[kind].model_fields.keys():
            users.setdefault(key, []).append(other)
    return {
        key: f"It belongs to kind {' or '.join(kinds)}, not {kind}. Remove it, or correct the kind."
        for key, kinds in users.items()
    }
