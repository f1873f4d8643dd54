"""Division and square root on eight lanes."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from laminoscan.ground.simd import LANES


@intrinsic  # type: ignore[untyped-decorator]
def divided(_: Any, a: Any, b: Any) -> Any:
    # A flag of our own keeps off Numba's, with which LLVM would estimate 1 / sqrt(inf) as NaN.
    return a(a, b), lambda context, builder, _, values: builder.fdiv(*values, flags=["nsz"])


@intrinsic  # type: ignore[untyped-decorator]
def root(_: Any, a: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind = ir.FunctionType(values[0].type, [values[0].type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f32"), values)

    return a(a), build
