"""What a scan's own files say of its exposure, in the keys of a recipe's [report]. It never stops a run."""

import re
from contextlib import suppress
from pathlib import Path

from laminoscan._core.text import quantity
from laminoscan.errors import InputError
from laminoscan.geometry.scanners import bruker, diondo, nikon, reader_for, rx, scanner_file_of, waygate
from laminoscan.geometry.scanners.reader import Values, text_of

_MOST_CHARACTERS = 100
# The files give kV, uA and ms.
_FACTORS = {"voltage_kv": 1, "current_ma": 1e-3, "exposure_s": 1e-3}
_KEYS = {
    nikon.NAME: {"voltage_kv": "XraykV", "current_ma": "XrayuA", "filter": "Filter_Material"},
    waygate.NAME: {
        "voltage_kv": "Xray/Voltage",
        "current_ma": "Xray/Current",
        "filter": "Xray/Filter",
        "exposure_s": "Detector/TimingVal",
        "equipment": "General/SystemName",
    },
    bruker.NAME: {
        "voltage_kv": "Source Voltage (kV)",
        "current_ma": "Source Current (uA)",
        "filter": "Acquisition/Filter",
        "exposure_s": "Exposure (ms)",
        "equipment": "System/Scanner",
    },
    diondo.NAME: {
        "voltage_kv": "Voltage",
        "current_ma": "Current",
        "filter": "MechanicalFilter",
        "exposure_s": "IntegrationTime",
    },
    rx.NAME: {"voltage_kv": "voltage", "current_ma": "current"},
}


def technique_of(scan: Path) -> dict[str, str | float]:
    found: dict[str, str | float] = {}
    with suppress(InputError):
        path = scanner_file_of(scan)
        if not (reader := reader_for(path)) or reader.NAME not in _KEYS:
            return found
        values = _values(path, reader.NAME)
        for key, name in _KEYS[reader.NAME].items():
            with suppress(InputError):  # given twice
                text = values.text(name)[:_MOST_CHARACTERS]
                if key not in _FACTORS:
                    found |= {key: text} if text else {}
                elif 0 < (number := quantity(text) or 0) < 1e9:
                    found[key] = float(f"{number * _FACTORS[key]:.6g}")
        if "filter" in found and (thickness_mm := values.number("Filter_ThicknessMM", "mm", 0)):
            found["filter"] = f"{thickness_mm:g} mm {found['filter']}"
    return found


def _values(path: Path, format_name: str) -> Values:
    if format_name == rx.NAME:
        tag = re.search("<xray [^<>]*>", text_of(path.with_name("unireconstruction.xml")))
        return Values(
            path, format_name, (("", key, text) for key, text in re.findall(r'(\w+)="([^"]*)"', tag[0] if tag else ""))
        )
    return diondo.values_of(path) if format_name == diondo.NAME else Values.of_ini(path, format_name)
