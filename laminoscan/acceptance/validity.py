"""What a validity flag means for the verdict. An invalid scan neither accepts a part nor condemns it.

Every flag bars acceptance. One that is in no set below tells of a fault that can hide a flaw, but cannot make one.
"""

from collections.abc import Iterable

from laminoscan.findings import Flag, Indication
from laminoscan.findings.codes import FlagCode

# The scan is sound, and a person must look at what it shows of the part.
_OF_THE_PART: frozenset[FlagCode] = frozenset(
    {
        "attenuation-off",
        "absorbs-otherwise",
        "wide-layer",
        "tile-differs",
        "position-differs",
        "part-uncovered",
        "joints-uncovered",
        "seam-unseen",
        "beyond-a-tile",
        "search-stopped",
        "too-many-differences",
        "joints-misshapen",
        "joints-off-list",
        "joints-off-grid",
        "voids-unexplained",
        "pads-turned",
        "pads-dry",
        "barrels-unclear",
        "empty-pads",
        "empty-sites",
        "balls-off-nominal",
    }
)
# The volume may show what is not there, or show it in the wrong place. What the projections confirm is real.
_DISTURBING: frozenset[FlagCode] = frozenset(
    {
        "doubled-frame",
        "stalled",
        "shaded-projections",
        "still-shadow",
        "foreign-body",
        "tilted-plate",
        "clipped-rays",
        "unmeasured-pixels",
        "frame-unconfirmed",
        "reversed-motion",
        "flipped-images",
        "misaligned",
        "unsteady",
        "motion-left",
        "motion-uncorrected",
        "faces-unseen",
        "faces-outside",
        "faces-unfit",
        "poor-fit",
    }
)
# Even what the projections confirm may be of another kind or size, or the part's own structure.
_SPOILING: frozenset[FlagCode] = frozenset(
    {
        "value-not-applied",
        "motion-not-applied",
        "pixel-size-conflict",
        "no-pixel-size",
        "helix-not-applied",
        "several-turns",
        "stored-as-text",
        "thickness-implausible",
        "pads-implausible",
        "views-repeat",
        "no-depth",
        "source-in-volume",
        "volume-under-a-pixel",
        "all-identical",
        "nothing-moves",
        "shadow-in-flats",
        "levels-stand-still",
        "brighter-than-flats",
        "inverted",
        "overexposed",
        "uneven-material",
        "pores-too-deep",
        "scan-not-finite",
    }
)


def invalidates(flag: Flag) -> bool:
    """Whether it is the scan, or the recipe for it, that cannot bear a verdict."""
    return flag.code not in _OF_THE_PART


def can_make_indications(flags: Iterable[Flag]) -> bool:
    return any(flag.code in _DISTURBING or flag.code in _SPOILING for flag in flags)


def is_beyond_doubt(indication: Indication, flags: Iterable[Flag]) -> bool:
    """Whether no fault that these flags tell of can have made the indication, or its size.

    An artefact of the volume has no counterpart in the projections, so no ellipsoid fits it there.
    """
    return indication.measured_in == "views" and not any(flag.code in _SPOILING for flag in flags)
