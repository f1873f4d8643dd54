"""The keys of a settings model in plain words, for error messages and the reference page."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from laminoscan.ground.settings import Settings

_Node = dict[str, Any]
_NOUNS = {"integer": "a whole number", "number": "a number", "boolean": "true or false", "string": "text in quotes"}
_LIMITS = {"exclusiveMinimum": "above", "minimum": "at least", "exclusiveMaximum": "below", "maximum": "at most"}


@dataclass(frozen=True)
class Key:
    name: str
    accepts: str  # completes "it must be ..."
    required: bool
    default: Any
    description: str
    table: "Table | None"


@dataclass(frozen=True)
class Table:
    heading: str  # "[volume]", "[[rule]]", or "" at the top of a file
    description: str
    keys: dict[str, Key]

    def walk(self) -> Iterator["Table"]:
        """This table and all within it."""
        yield self
        for key in self.keys.values():
            if key.table:
                yield from key.table.walk()


def describe(model: type[Settings]) -> Table:
    schema = model.model_json_schema()
    return _table([schema], "", schema.get("$defs", {}))


def as_toml(value: Any) -> str:
    """A plain value as a user would write it."""
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(as_toml, value))}]"
    return json.dumps(value, ensure_ascii=False, default=str)


def _table(variants: list[_Node], heading: str, definitions: _Node) -> Table:
    keys = {}
    for variant in variants:
        for name, node in variant["properties"].items():
            dotted = f"{heading.strip('[]')}.{name}".lstrip(".")
            options = _options(node, definitions)
            rows = [row for option in options if "items" in option for row in _options(option["items"], definitions)]
            table = None
            for candidates, inner_heading in ((options, f"[{dotted}]"), (rows, f"[[{dotted}]]")):
                if models := [candidate for candidate in candidates if "properties" in candidate]:
                    table = _table(models, inner_heading, definitions)
            accepts = f"a table headed {table.heading}" if table else _accepts(node, definitions)
            required = name in variant.get("required", ())
            keys[name] = Key(name, accepts, required, node.get("default"), node.get("description", ""), table)
    return Table(heading, variants[0].get("description", ""), keys)


def _options(node: _Node, definitions: _Node) -> list[_Node]:
    """The members of a union, without None, which TOML cannot write."""
    if "$ref" in node:
        return _options(definitions[node["$ref"].rpartition("/")[2]], definitions)
    if members := node.get("anyOf") or node.get("oneOf"):
        return [option for member in members for option in _options(member, definitions)]
    return [] if node.get("type") == "null" else [node]


def _accepts(node: _Node, definitions: _Node) -> str:
    words = []
    for option in _options(node, definitions):
        if "const" in option or "enum" in option:
            words += [as_toml(value) for value in option.get("enum") or [option["const"]] if value is not None]
        elif option.get("type") == "array":
            items = option.get("prefixItems") or [option.get("items", {})]
            count = f" of {len(items)}" if "prefixItems" in option else ""
            words.append(f"a list{count} in brackets (each {_accepts(items[0], definitions)})")
        elif option.get("format") == "path":
            words.append("a path in quotes")
        else:
            limits = [f"{word} {as_toml(option[limit])}" for limit, word in _LIMITS.items() if limit in option]
            noun = _NOUNS.get(option.get("type", ""), "a value")
            noun += ", not empty" if option.get("minLength") else ""
            words.append(f"{noun}, {' and '.join(limits)}" if limits else noun)
    return " or ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
