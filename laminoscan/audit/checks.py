"""What an audit says."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from laminoscan.errors import InputError
from laminoscan.report.seal import measure

# "edited" is a recipe's normal fate, and "skipped" was asked for. Neither fails an audit.
State = Literal["holds", "edited", "skipped", "unchecked", "differs"]
Subject = Literal["result", "decisions", "scan", "recipe", "rerun"]
Fault = Literal["changed", "missing", "unreadable"]


@dataclass(frozen=True)
class Check:
    subject: Subject
    state: State
    summary: str
    details: tuple[str, ...] = ()


@dataclass(frozen=True)
class Audit:
    result: Path
    checks: tuple[Check, ...]
    bit_identical: bool | None = None  # None without a rerun
    rerun_folder: Path | None = None  # if it was kept

    @property
    def state(self) -> State:
        states = {check.state for check in self.checks}
        return "differs" if "differs" in states else "unchecked" if "unchecked" in states else "holds"


def fault_of(path: Path, sha256: str) -> Fault | None:
    try:
        return None if path.is_file() and measure(path).sha256 == sha256 else "changed" if path.exists() else "missing"
    except OSError:
        return "unreadable"


def state_of(error: InputError) -> State:
    """A file of a later release, or one that may not be read, need not be damaged."""
    return "unchecked" if str(error).endswith(("Upgrade laminoscan.", "permissions.")) else "differs"
