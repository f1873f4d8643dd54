"""The keys of a recipe that its own choices leave no use for, so that its form can leave them out."""

from collections.abc import Iterator
from typing import Any

from laminoscan._core.tomlfile import Address, value_at
from laminoscan.detection.table import DEFAULT_MODE, DETECTORS
from laminoscan.reconstruction.settings import HONOURED_BY


def idle_keys(table: dict[str, Any]) -> list[Address]:
    """`table` is as it is being typed, and so may hold anything."""
    return list(_idle(table))


def _idle(table: dict[str, Any]) -> Iterator[Address]:
    def at(*address: str | int) -> Any:
        return value_at(table, address)

    mode = at("detection", "mode") or DEFAULT_MODE
    chosen = [each for name, each in DETECTORS.items() if name in (mode if isinstance(mode, list) else [mode])]
    used, own = (
        {key for d in some for key in d.required_keys + d.optional_keys} for some in (chosen, DETECTORS.values())
    )
    yield from (("detection", key) for key in own - used)
    yield from (
        ("reconstruction", k) for k, by in HONOURED_BY.items() if (at("reconstruction", "method") or "sart") not in by
    )
    needs: dict[Address, object] = {
        ("board",): any(each.needs_design_or is not None for each in chosen),
        ("detection", "min_contrast_percent"): any(each.honours_min_contrast for each in chosen),
        ("detection", "attenuation_tolerance_percent"): at("detection", "attenuation_per_mm"),
        ("part", "model"): not at("part", "thickness_mm"),
        ("part", "centre_mm"): at("part", "size_mm"),
        **{("part", key): at("part", "thickness_mm") for key in ("faces", "middle_mm", "tilt_deg")},
    }
    for index in range(len(rules) if isinstance(rules := at("rule"), list) else 0):
        kind, measure = at("rule", index, "kind"), at("rule", index, "measure")
        uses = {
            "zone": at("zone"),
            "component": at("board"),
            "joint_type": kind == "joint",
            "window_mm": measure == "volume_percent",
            "stretch_mm": measure == "summed_length_mm",
            "direction_deg": measure == "summed_length_mm",
            "gap_mm": kind == "cluster",
        }
        needs |= {("rule", index, key): is_used for key, is_used in uses.items()}
    yield from (address for address, is_used in needs.items() if not is_used)
