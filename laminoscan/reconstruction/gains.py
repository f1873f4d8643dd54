"""One over each ray's length, in 16 bits: a scan's rays often outweigh its volume.

A gain only paces SART, so the 11 bits of a half float will do. The sign bit marks a ray as whole.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from laminoscan.ground.arrays import Float32s
from laminoscan.ground.jit import inlined, kernel

_WHOLE, _MAGNITUDE = 0x8000, 0x7FFF
_DROPPED_BITS, _EXPONENT_SHIFT = 13, 112 << 23
_SHORTEST_SHARE = 0.04


class Gains(NamedTuple):
    codes: NDArray[np.uint16]  # 0 for a ray without weight
    unit_per_mm: float

    def per_mm(self) -> Float32s:
        values = np.empty(self.codes.shape, np.float32)
        _unpack(self.codes.ravel(), np.float32(self.unit_per_mm), values.ravel())
        return values

    def whole(self) -> NDArray[np.bool_]:
        return self.codes >= _WHOLE


def packed(lengths_mm: Float32s, usable: NDArray[np.bool_], whole: NDArray[np.bool_], voxel_mm: float) -> Gains:
    """No length counts as very short, or a ray that only grazes the part would magnify its noise without limit."""
    some = lengths_mm.ravel()[::61][usable.ravel()[::61]]
    typical_mm = max(float(np.median(some)) if some.size else 0.0, voxel_mm)
    codes = np.empty(lengths_mm.shape, np.uint16)
    shortest_mm = max(voxel_mm, _SHORTEST_SHARE * typical_mm)
    _pack(
        lengths_mm.ravel(),
        usable.ravel(),
        whole.ravel(),
        np.float32(typical_mm),
        np.float32(shortest_mm),
        codes.ravel(),
    )
    return Gains(codes, 1 / typical_mm)


@inlined
def gain_of(code: np.uint16) -> np.float32:
    """In units of `unit_per_mm`."""
    bits = np.uint32(((code & _MAGNITUDE) << _DROPPED_BITS) + _EXPONENT_SHIFT)
    return bits.view(np.float32) if code else np.float32(0)


@kernel
def _unpack(codes: NDArray[np.uint16], unit: np.float32, values: Float32s) -> None:
    for index in range(len(codes)):
        values[index] = unit * gain_of(codes[index])


@kernel
def _pack(
    lengths: Float32s,
    usable: NDArray[np.bool_],
    whole: NDArray[np.bool_],
    typical: np.float32,
    shortest: np.float32,
    codes: NDArray[np.uint16],
) -> None:
    for index in range(len(codes)):
        bits = np.float32(typical / max(lengths[index], shortest)).view(np.int32)
        code = max((bits - _EXPONENT_SHIFT + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS, 1)
        codes[index] = (code + _WHOLE * whole[index]) * usable[index]
