"""Small things remembered for this user and machine. Losing them does no harm."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from platformdirs import user_state_path

from laminoscan.errors import OutputError
from laminoscan.ground.atomic import replace_text


def state_folder() -> Path:
    return Path(os.environ.get("LAMINOSCAN_STATE") or user_state_path("laminoscan", appauthor=False))


def preference(name: str) -> Any:
    """What was last remembered under this name, or None."""
    try:
        return json.loads((state_folder() / f"{name}.json").read_bytes())
    except (OSError, ValueError, RecursionError):
        return None


def remember(name: str, value: Any) -> None:
    with suppress(OSError, OutputError):
        state_folder().mkdir(parents=True, exist_ok=True)
        replace_text(state_folder() / f"{name}.json", json.dumps(value))
