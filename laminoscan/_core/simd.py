"""Eight float32 lanes as a Numba type, so that kernels do not depend on LLVM's auto-vectoriser.

The operations are plain LLVM vector instructions, which it lowers to AVX, SSE or NEON as the CPU allows. They exist
only inside kernels. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from laminoscan._core.arrays import Float32s

LANES = 8
CACHE_LINE_FLOATS = 16

Lanes = Any  # what kernels annotate a vector with
Pointer = Any  # to float32

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
_FLOATS, _INTS = (ir.VectorType(kind, LANES) for kind in (_FLOAT, _INT))
_ALIGNMENT = ir.Constant(_INT, 4)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Lanes")


_lanes, _pointer = _LanesType(), types.CPointer(types.float32)
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _instruction(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make `build(builder, *values)` callable in kernels; Numba casts the arguments to the signature."""

    def define(build: Callable[..., Any]) -> Any:
        typed = signature, lambda context, builder, _, values: build(builder, *values)
        # Numba reads the number of arguments from the function.
        by_count = (lambda _: typed, lambda _, a: typed, lambda _, a, b: typed, lambda _, a, b, c: typed)
        return intrinsic(by_count[len(signature.args)])

    return define


def _spread(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    return builder.shuffle_vector(builder.insert_element(empty, value, _INT(0)), empty, ir.Constant(_INTS, None))


def _first(builder: Any, count: Any) -> Any:
    return builder.icmp_signed("<", ir.Constant(_INTS, list(range(LANES))), _spread(builder, count))


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _wide(builder: Any, pointer: Any) -> Any:
    return builder.bitcast(pointer, _FLOATS.as_pointer())


@intrinsic  # type: ignore[untyped-decorator]
def start_of(_: Any, array: Any) -> Any:
    """The address of a C-contiguous float32 array, which the caller keeps alive."""
    if array.dtype != types.float32 or array.layout != "C":
        return None
    return _pointer(
        array
    ), lambda context, builder, _, values: context.make_array(array)(context, builder, *values).data


@_instruction(_pointer(_pointer, types.intp))
def at(builder: Any, pointer: Any, offset: Any) -> Any:
    return builder.gep(pointer, [offset])


@_instruction(_lanes(types.float32))
def splat(builder: Any, value: Any) -> Any:
    return _spread(builder, value)


@_instruction(_lanes())
def lane_numbers(builder: Any) -> Any:
    return ir.Constant(_FLOATS, [float(lane) for lane in range(LANES)])


@_instruction(_lanes(_pointer, types.intp))
def load(builder: Any, pointer: Any, offset: Any) -> Any:
    return builder.load(_wide(builder, builder.gep(pointer, [offset])), align=4)


@_instruction(types.void(_pointer, types.intp, _lanes))
def store(builder: Any, pointer: Any, offset: Any, values: Any) -> None:
    builder.store(values, _wide(builder, builder.gep(pointer, [offset])), align=4)


@_instruction(_lanes(_pointer, types.int32))
def load_first(builder: Any, pointer: Any, count: Any) -> Any:
    """The first `count` lanes, and zeros; memory beyond them is not touched."""
    arguments = _wide(builder, pointer), _ALIGNMENT, _first(builder, count), ir.Constant(_FLOATS, None)
    return _call(builder, f"llvm.masked.load.v{LANES}f32.p0", _FLOATS, *arguments)


@_instruction(_lanes(_pointer, types.int32, types.int32))
def load_between(builder: Any, pointer: Any, first: Any, end: Any) -> Any:
    """Lanes `first` to `end`, and zeros."""
    mask = builder.and_(builder.not_(_first(builder, first)), _first(builder, end))
    arguments = _wide(builder, pointer), _ALIGNMENT, mask, ir.Constant(_FLOATS, None)
    return _call(builder, f"llvm.masked.load.v{LANES}f32.p0", _FLOATS, *arguments)


@_instruction(types.void(_pointer, types.int32, _lanes))
def store_first(builder: Any, pointer: Any, count: Any, values: Any) -> None:
    arguments = values, _wide(builder, pointer), _ALIGNMENT, _first(builder, count)
    _call(builder, f"llvm.masked.store.v{LANES}f32.p0", ir.VoidType(), *arguments)


@_instruction(types.void(_pointer, types.intp))
def prefetch(builder: Any, pointer: Any, offset: Any) -> None:
    """Start a cache line on its way to L2. Any address is safe."""
    address = builder.bitcast(builder.gep(pointer, [offset]), ir.IntType(8).as_pointer())
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _INT(0), _INT(2), _INT(1))


def _least(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _most(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


least, most = (_instruction(_lanes(_lanes, _lanes))(build) for build in (_least, _most))


def _merged(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    """Batcher's odd-even merge."""
    if not a or not b:
        return a + b
    if len(a) == len(b) == 1:
        return [_least(builder, *a, *b), _most(builder, *a, *b)]
    evens, odds = _merged(builder, a[::2], b[::2]), _merged(builder, a[1::2], b[1::2])
    pairs = min(len(evens) - 1, len(odds))
    middle = [value for n in range(pairs) for value in _merged(builder, [odds[n]], [evens[n + 1]])]
    return evens[:1] + middle + evens[pairs + 1 :] + odds[pairs:]


@intrinsic  # type: ignore[untyped-decorator]
def merged(_: Any, a: Any, b: Any) -> Any:
    """Two tuples, each sorted in every lane, as one. LLVM drops the steps of the network that go unused."""
    result = types.UniTuple(_lanes, len(a) + len(b))

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return context.make_tuple(
            builder, result, _merged(builder, *(cgutils.unpack_tuple(builder, v) for v in values))
        )

    return result(a, b), build


def _interleaved(builder: Any, a: Any, b: Any, half: int) -> Any:
    order = [half * LANES // 2 + lane // 2 + lane % 2 * LANES for lane in range(LANES)]
    return builder.shuffle_vector(a, b, ir.Constant(_INTS, order))


@intrinsic  # type: ignore[untyped-decorator]
def transpose_square(_: Any, source: Any, source_stride: Any, target: Any, target_stride: Any) -> Any:
    """Copy 8 x 8 values, rows to columns."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        def rows(pointer: Any, stride: Any) -> list[Any]:
            return [_wide(builder, builder.gep(pointer, [builder.mul(stride, stride.type(n))])) for n in range(LANES)]

        square = [builder.load(row, align=4) for row in rows(*values[:2])]
        for _ in range(LANES.bit_length() - 1):
            square = [_interleaved(builder, square[n // 2], square[(n + LANES) // 2], n % 2) for n in range(LANES)]
        for column, row in zip(square, rows(*values[2:]), strict=True):
            builder.store(column, row, align=4)

    return types.void(_pointer, types.intp, _pointer, types.intp), build


def _arithmetic(name: str, *operators: Any) -> None:
    apply = _instruction(_lanes(_lanes, _lanes))(lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"]))
    for symbol in operators:
        overload(symbol, jit_options={"forceinline": True})(
            lambda a, b: (lambda a, b: apply(a, b)) if a == b == _lanes else None
        )


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)


def aligned_zeros(shape: tuple[int, ...]) -> Float32s:
    """An array that starts on a cache line, so that no vector straddles two."""
    count = int(np.prod(shape))
    memory = np.zeros(count + CACHE_LINE_FLOATS, np.float32)
    skip = -memory.ctypes.data // memory.itemsize % CACHE_LINE_FLOATS
    return memory[skip : skip + count].reshape(shape)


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
