"""The exceptions that a caller is meant to catch."""


class InputError(ValueError):
    """A file or setting that the user must mend. The message names the file, the cause and the cure."""


class Cancelled(Exception):
    """Raise this from a progress callback to stop a run; no result is written."""
