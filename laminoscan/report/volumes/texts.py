"""Users' text within the limits of DICOM's value representations."""

_MOST_BYTES = {"SH": 16, "LO": 64, "PN": 64, "ST": 1024, "LT": 10240}
# A backslash parts values, and in a name, ^ and = part its components.
_SEPARATORS = {"SH": {"\\": "/"}, "LO": {"\\": "/"}, "PN": {"\\": "/", "^": " ", "=": " "}}


def fitted(text: str | None, representation: str) -> str:
    """A text that is cut ends in dots, so that it cannot pass for another part's number."""
    separators = _SEPARATORS.get(representation, {})
    text = "".join(separators.get(each, each) if each.isprintable() else " " for each in text or "")
    data, most = text.encode("utf-8"), _MOST_BYTES[representation]
    return text if len(data) <= most else data[: most - 3].decode("utf-8", "ignore") + "..."
