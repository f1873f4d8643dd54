"""New values in an old TOML text."""

from typing import Any

import tomlkit


def rewritten(text: str, table: dict[str, Any]) -> str:
    document = tomlkit.parse(text)
    _merge(document, table)
    return document.as_string()


def _merge(old: Any, new: dict[str, Any]) -> None:
    for name in [name for name in old if name not in new]:
        del old[name]
    for name, value in new.items():
        if isinstance(value, dict) and isinstance(old.get(name), dict):
            _merge(old[name], value)
        elif old.get(name) != value:
            old[name] = value
