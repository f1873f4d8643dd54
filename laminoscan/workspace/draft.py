"""A table that is being filled in: what the user has set, and what is wrong with it."""

from copy import deepcopy
from pathlib import Path
from typing import Any

from laminoscan.ground.schema import Key, Table, describe
from laminoscan.ground.tomlfile import Address, examine, same, value_at

FORMAT_KEY = "format"  # belongs to the file, so no form shows or checks it


def address_of(dotted_key: str) -> Address:
    """Rows count from 0, as in "rule.0.max"."""
    return tuple(int(step) if step.isdecimal() else step for step in dotted_key.split("."))


def is_optional(key: Key) -> bool:
    """Whether a table means something by being there, even when empty."""
    return key.nullable or bool(key.options)


class Draft:
    def __init__(self, model: Any, table: dict[str, Any], folder: Path) -> None:
        self.model, self.folder, self.schema = model, folder, describe(model)
        self.table, self.saved = deepcopy(table), deepcopy(table)
        self.unreadable: dict[Address, str] = {}  # typed text that is no value, with the cause
        self._set_aside: dict[Address, Any] = {}  # values of a variant that was left
        self.value: Any = None
        self.problems: dict[Address, str] = {}
        self._examine()

    @property
    def dirty(self) -> bool:
        return bool(self.unreadable) or not same(self.table, self.saved)

    def get(self, address: Address) -> Any:
        return value_at(self.table, address)

    def set(self, address: Address, value: Any) -> None:
        """None leaves the key out, or removes the row."""
        self.unreadable = {at: cause for at, cause in self.unreadable.items() if at[: len(address)] != address}
        if value is None:
            self._remove(address)
        else:
            self._put(address, _plain(value))
            if (schema := self.schema_at(address[:-1])) and address[-1] == schema.tag:
                self._switch_variant(address[:-1], schema)
        self._examine()

    def refuse(self, address: Address, cause: str) -> None:
        self.unreadable[address] = cause
        self._examine()

    def schema_at(self, address: Address) -> Table | None:
        table: Table | None = self.schema
        for depth, step in enumerate(address):
            if table and isinstance(step, str):
                key = self._key(table, address[: depth + 1])
                table = key.table if key else None
        return table

    def _key(self, table: Table, address: Address) -> Key | None:
        values = self.get(address[:-1])
        return table.variant_for(values if isinstance(values, dict) else {}).keys.get(str(address[-1]))

    def _put(self, address: Address, value: Any) -> None:
        holder: Any = self.table
        for depth, step in enumerate(address):
            if isinstance(step, int) and step == len(holder):
                holder.append(None)
            if depth == len(address) - 1:
                holder[step] = value
                return
            sort = list if isinstance(address[depth + 1], int) else dict
            if not isinstance(value_at(holder, (step,)), sort):
                holder[step] = sort()
            holder = holder[step]

    def _remove(self, address: Address) -> None:
        above, last = address[:-1], address[-1]
        if self.get(address) is None:
            return
        holder = self.get(above)
        del holder[last]
        if isinstance(last, int):
            self.unreadable = {_moved_up(at, address): cause for at, cause in self.unreadable.items()}
            self._set_aside.clear()
        if not holder and above and isinstance(above[-1], str) and value_at(self.saved, above) != holder:
            outer = self.schema_at(above[:-1])
            key = self._key(outer, above) if outer else None
            if not key or isinstance(holder, list) or not is_optional(key):
                self._remove(above)

    def _switch_variant(self, address: Address, union: Table) -> None:
        values = self.get(address)
        chosen = union.variant_for(values)
        for name in union.keys:
            at = (*address, name)
            if name not in chosen.keys:
                self.unreadable.pop(at, None)
                if name in values:
                    self._set_aside[at] = values.pop(name)
            elif at in self._set_aside:
                values.setdefault(name, self._set_aside.pop(at))

    def _examine(self) -> None:
        table = {name: value for name, value in self.table.items() if name != FORMAT_KEY}
        value, problems = examine(self.model, _with_needed_tables(table, self.schema), self.folder)
        self.problems = {problem.address: problem.brief for problem in problems} | self.unreadable
        self.value = None if self.problems else value


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(inner) for name, inner in value.items() if inner is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.as_posix() if isinstance(value, Path) else value


def _moved_up(address: Address, removed_row: Address) -> Address:
    *above, removed = removed_row
    depth = len(above)
    if list(address[:depth]) == above and len(address) > depth and int(address[depth]) > int(removed):
        return (*above, int(address[depth]) - 1, *address[depth + 1 :])
    return address


def _with_needed_tables(values: dict[str, Any], schema: Table) -> dict[str, Any]:
    """So that the keys of a missing table are asked for one by one."""
    filled = dict(values)
    for name, key in schema.variant_for(values).keys.items():
        if key.table and not key.table.repeated:
            inner = values.get(name, {} if key.required and not is_optional(key) else None)
            if isinstance(inner, dict):
                filled[name] = _with_needed_tables(inner, key.table)
    return filled
