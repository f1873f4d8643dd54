"""Small things remembered for this user and machine. Losing them does no harm."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from platformdirs import user_state_path


def state_folder() -> Path:
    return Path(os.environ.get("LAMINOSCAN_STATE") or user_state_path("laminoscan", appauthor=False))


def preference(name: str) -> Any:
    """What was last remembered under this name, or None."""
    try:
        return json.loads((state_folder() / f"{name}.json").read_bytes())
    except (OSError, ValueError):
        return None


def remember(name: str, value: Any) -> None:
    temporary = state_folder() / f".{name}-{os.getpid()}"
    with suppress(OSError):
        temporary.parent.mkdir(parents=True, exist_ok=True)
        temporary.write_text(json.dumps(value), encoding="utf-8")
        temporary.replace(state_folder() / f"{name}.json")
