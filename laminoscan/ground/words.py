"""Wording that messages share."""


def counted(count: int, noun: str, plural: str = "") -> str:
    """Such as "1 view" or "3 views". Give `plural` where adding an s does not make it."""
    return f"{count} {noun if count == 1 else plural or f'{noun}s'}"
