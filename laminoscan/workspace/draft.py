"""A table that is being filled in: what an operator types and reads in a form, and what is wrong with it."""

import math
import re
import tomllib
from collections.abc import Sequence
from copy import deepcopy
from decimal import Decimal
from pathlib import Path
from typing import Any

from laminoscan._core.settings import Key, Option, SettingsTable, as_toml, describe
from laminoscan._core.tomlfile import Address, examine, same, value_at
from laminoscan.errors import InputError

# A key's suffix and its unit. The first match counts.
_UNITS = {
    "per_mm": "1/mm", "mm": "mm", "mm2": "mm²", "mm3": "mm³", "um": "µm", "deg": "°", "px": "px", "percent": "%",
    "s": "s", "ms": "ms", "kv": "kV", "kev": "keV", "mb": "MB", "gb": "GB",
}  # fmt: skip
# Units that convert into each other, with their sizes. Micro is the Greek letter here, as casefold() makes it.
_FAMILIES = (
    {"mm": "1", "μm": "0.001", "um": "0.001", "nm": "1e-6", "cm": "10", "m": "1000", "in": "25.4", "inch": "25.4"},
    {"°": "1", "deg": "1", "degree": "1", "degrees": "1", "rad": repr(math.degrees(1))},
    {"px": "1", "pixel": "1", "pixels": "1"},
    {"%": "1", "percent": "1"},
    {"s": "1", "ms": "0.001", "min": "60"},
)
_WORDS = {"roi": "ROI", "min": "min.", "max": "max.", "gpu": "GPU", "cpu": "CPU", "tv": "TV", "id": "ID"}
# Only where the key's own words would puzzle.
_LABELS = {
    "source_object": "source to part", "source_detector": "source to detector", "pixel": "pixel size",
    "voxel": "voxel size", "every_views": "every n views",
}  # fmt: skip
_TRUTHS = {"yes": True, "true": True, "on": True, "no": False, "false": False, "off": False}
_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d{1,3})?)\s*((?:1/)?[^\d\s.,+-][^\s.,]*)?")
_BETWEEN_NUMBERS = re.compile(r"\s*(?:;|(?<!p)x|\N{MULTIPLICATION SIGN}|,\s)\s*|\s+(?!1/)(?=[-+.\d])")
_ITEM = re.compile(r'\s*"(?:[^"\\]|\\.)*"|\s*\[[^\]]*\]|[^,;]+')

FORMAT_KEY = "format"  # belongs to the file, so no form shows or checks it


def unit_of(name: str) -> str:
    return _UNITS.get(_suffix(name), "")


def label_of(name: str) -> str:
    stem = name.removesuffix(f"_{_suffix(name)}")
    words = _LABELS.get(stem, stem).split("_")
    label = " ".join(_WORDS.get(word, word) for word in words)
    return label[:1].upper() + label[1:]


def in_labels(text: str, schema: SettingsTable) -> str:
    """A message that speaks of a TOML file, in the words that its form shows."""
    names = {name for table in schema.walk() for name in table.keys}
    text = re.sub(r"\[\[?([a-z][a-z_.]*)\]\]?", lambda found: " / ".join(map(label_of, found[1].split("."))), text)
    text = re.sub(
        r'\b(write )?(\w+) = (\[[^\]]*\]|"[^"]*"|[\w.+-]*\w)',
        lambda found: f"{'set ' * bool(found[1])}{label_of(found[2])} {'to ' * bool(found[1])}{found[3].strip('[]')}",
        text,
    )
    text = re.sub(
        r'(?<![\w"/\\.-])[a-z]+(?:_[a-z0-9]+)+(?![\w"/\\-]|\.\w)',
        lambda found: label_of(found[0]) if found[0] in names else found[0],
        text,
    )
    text = text.replace("the key ", "")
    return text[:1].upper() + text[1:]


def shown(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{as_toml(name)} = {as_toml(inner)}' for name, inner in value.items())}}}"
    if isinstance(value, list | tuple):
        return ", ".join(as_toml(item) if _needs_quoting(item) else shown(item) for item in value) or "[]"
    return value if isinstance(value, str) else as_toml(value)


def parse(text: str, options: Sequence[Option], unit: str = "") -> Any:
    """The value that `text` stands for. Raises `InputError` rather than guess."""
    text = text.strip()
    choices = [choice for option in options for choice in option.choices]
    for choice in choices:
        if shown(choice).casefold() == text.strip("\"'").casefold() or _TRUTHS.get(text.casefold()) is choice:
            return choice
    causes = []
    # Text takes anything, so it comes last.
    for option in sorted(options, key=lambda option: option.kind in ("string", "path")):
        try:
            if not option.choices:
                return _parse_as(text, option, unit)
        except InputError as error:
            causes.append(str(error))
    if choices:
        causes.append(f"{'Or choose' if causes else 'Choose'} {' or '.join(map(shown, choices))}.")
    raise InputError(" ".join(dict.fromkeys(causes)))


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

    def schema_at(self, address: Address) -> SettingsTable | None:
        table: SettingsTable | None = self.schema
        for depth, step in enumerate(address):
            if table and isinstance(step, str):
                key = self._key(table, address[: depth + 1])
                table = key.table if key else None
        return table

    def _key(self, table: SettingsTable, address: Address) -> Key | None:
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

    def _switch_variant(self, address: Address, union: SettingsTable) -> None:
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
        self.problems = {each.address: in_labels(each.brief, self.schema) for each in problems} | self.unreadable
        self.value = None if self.problems else value


def _suffix(name: str) -> str:
    return next((suffix for suffix in _UNITS if name.endswith(f"_{suffix}")), "")


def _needs_quoting(item: Any) -> bool:
    return isinstance(item, list | tuple) or (isinstance(item, str) and bool(re.search(r'[,;"\[\]]|^\s|\s$|^$', item)))


def _parse_as(text: str, option: Option, unit: str) -> Any:
    if option.kind in ("integer", "number"):
        return _number(text, unit, whole=option.kind == "integer")
    if option.kind in ("tuple", "list"):
        return _sequence(text, option, unit)
    if option.kind == "other":
        try:
            return tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            raise InputError('Type it as in a TOML file, such as {name = 1} or "text".') from None
    # Windows copies a path with quotes around it.
    return text.strip('"') if option.kind == "path" else text


def _number(text: str, unit: str, whole: bool) -> int | float:
    found = _NUMBER.fullmatch(text.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-"))
    if not found:
        raise InputError("Type a whole number." if whole else "Type a number, such as 0.5.")
    digits, typed_unit = found.groups()
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}{'[.,]' if whole else ','}\d{{3}}", digits):
        plain, decimal = re.sub("[.,]", "", digits), as_toml(float(digits.replace(",", ".")))
        raise InputError(f"{digits} can be read in two ways. Type {plain}{'' if whole else f' or {decimal}'}.")
    number = Decimal(digits.replace(",", ".")) * _factor(typed_unit or unit, unit)
    if abs(number) >= 2**63:
        raise InputError("This number is too large.")
    if number == number.to_integral_value():
        return int(number)
    if whole:
        raise InputError("Type a whole number.")
    return float(number)


def _factor(typed: str, unit: str) -> Decimal:
    given, wanted = typed.casefold(), unit.casefold()
    if given == wanted:
        return Decimal(1)
    for family in _FAMILIES:
        if given in family and wanted in family:
            return Decimal(family[given]) / Decimal(family[wanted])
    raise InputError(f"Give it in {unit}, not in {typed}." if unit else f"Type the number alone, without {typed}.")


def _sequence(text: str, option: Option, unit: str) -> list[Any]:
    nested = any(item.items for place in option.items for item in place)
    if text[:1] + text[-1:] in ("[]", "()") and (not nested or text.startswith(("[[", "[]"))):
        text = text[1:-1].strip()
    numeric = all(item.kind in ("integer", "number") for place in option.items for item in place)
    parts = _numbers_in(text, unit) if numeric else [part.strip() for part in _ITEM.findall(text) if part.strip()]
    if option.kind == "tuple" and len(parts) != len(option.items):
        raise InputError(f"Type {len(option.items)} {'numbers' if numeric else 'values'}, with commas between them.")
    places = option.items if option.kind == "tuple" else option.items * len(parts)
    return [
        _parse_as(part, Option("other"), "") if part.startswith('"') else parse(part, place, unit)
        for part, place in zip(parts, places, strict=True)
    ]


def _numbers_in(text: str, unit: str) -> list[str]:
    """A comma between two digits is a decimal comma, if something else parts the numbers."""
    parts = [part for part in _BETWEEN_NUMBERS.split(text) if part]
    if len(parts) == 1 and "," in text:
        if "." not in text:
            raise InputError("Part the numbers with a comma and a space, as in 0.5, 2.")
        parts = text.split(",")
    units = {found[2] for part in parts if (found := _NUMBER.fullmatch(part))}
    if None in units and units - {None, unit}:  # in "1 x 2 cm" the unit may be meant for both
        raise InputError("Give the unit with every number, or with none.")
    return parts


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


def _with_needed_tables(values: dict[str, Any], schema: SettingsTable) -> dict[str, Any]:
    """So that the keys of a missing table are asked for one by one."""
    filled = dict(values)
    for name, key in schema.variant_for(values).keys.items():
        if key.table and not key.table.repeated:
            inner = values.get(name, {} if key.required and not is_optional(key) else None)
            if isinstance(inner, dict):
                filled[name] = _with_needed_tables(inner, key.table)
    return filled
