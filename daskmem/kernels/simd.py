"""A SIMD number for Numba: LANES doubles that a kernel handles like one float.

SIMD means that one instruction acts on several numbers, each of which is called a lane. The kernels' inner
loops are a few iterations long, too short for LLVM's loop vectoriser to pay off. With this type they read as
scalar code and keep their sums in registers. LLVM maps the width onto whatever the processor has. The
intrinsics below work inside kernels only.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array

LANES = 32  # several registers wide, which hides the latency of a recurrence
FOLDED_LANES = 8

Vec = Any  # annotates a SIMD number in kernels
intrinsic: Any = extending.intrinsic  # callers leave out the first argument, which type checkers cannot know


class _VectorType(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"float64x{width}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    """In memory the vector sits in a packed struct, so that no alignment is assumed."""

    def __init__(self, manager: Any, vector: _VectorType) -> None:
        super().__init__(manager, vector, ir.VectorType(ir.DoubleType(), vector.width))

    def get_data_type(self) -> Any:
        return ir.LiteralStructType([self.be_type], packed=True)

    def as_data(self, builder: Any, value: Any) -> Any:
        return builder.insert_value(self.get_data_type()(ir.Undefined), value, 0)

    def from_data(self, builder: Any, value: Any) -> Any:
        return builder.extract_value(value, 0)


_WIDE, _FOLDED = _VectorType(LANES), _VectorType(FOLDED_LANES)


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), len(lanes))(lanes))


def _broadcast(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments as vectors of the result's width."""
    result = context.get_value_type(signature.return_type)
    vectors = []
    for kind, value in zip(signature.args, values, strict=True):
        if not isinstance(kind, _VectorType):
            scalar = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(result(ir.Undefined), scalar, ir.IntType(32)(0))
            value = _shuffle(builder, first, [0] * result.count)
        vectors.append(value)
    return vectors


def _define_arithmetic(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def infer(context: Any) -> Any:
        return lambda a, b: next((kind for kind in (a, b) if isinstance(kind, _VectorType)), None)

    @lower_builtin(operation, _VectorType, _VectorType)
    @lower_builtin(operation, _VectorType, types.Float)
    @lower_builtin(operation, types.Float, _VectorType)
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = _broadcast(context, builder, signature, values)
        return getattr(builder, instruction)(*operands, flags=["contract"])


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_arithmetic(getattr(operator, _name), _instruction)
    _define_arithmetic(getattr(operator, f"i{_name}"), _instruction)


def _emitting(result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """What `intrinsic` wants, for an `emit(builder, *vectors)` that sees scalars already broadcast."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if result is _WIDE:
            values = _broadcast(context, builder, signature, values)
        return emit(builder, *values)

    return result(*arguments), generate


def _call_llvm(builder: Any, name: str, x: Any) -> Any:
    kind = ir.FunctionType(x.type, [x.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"{name}.v{LANES}f64"), [x])


def _halve_to(builder: Any, x: Any, width: int, combine: Callable[[Any, Any], Any]) -> Any:
    while (half := x.type.count // 2) >= width:
        lanes = list(range(2 * half))
        x = combine(_shuffle(builder, x, lanes[:half]), _shuffle(builder, x, lanes[half:]))
    return x


def _bits(value: int) -> Any:
    return ir.VectorType(ir.IntType(64), LANES)([value] * LANES)


def _view(array: Any, vector: _VectorType) -> Any:
    viewed = types.Array(vector, array.ndim - 1, "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        target = context.make_array(viewed)(context, builder)
        populate_array(
            target,
            data=builder.bitcast(source.data, target.data.type),
            shape=cgutils.unpack_tuple(builder, source.shape)[:-1],
            strides=cgutils.unpack_tuple(builder, source.strides)[:-1],
            itemsize=8 * vector.width,
            meminfo=source.meminfo,
        )
        context.nrt.incref(builder, viewed, target._getvalue())
        return target._getvalue()

    return viewed(array), generate


def aligned_zeros(*shape: int) -> np.ndarray:
    """Work space for a kernel. It starts on a cache line: vectors that straddle two cost double."""
    padded = np.zeros(math.prod(shape) + 8)
    return padded[-padded.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)


@intrinsic
def vectors(typing: Any, array: Any) -> Any:
    """View a contiguous float64 array (..., LANES) as an array (...) of SIMD numbers."""
    return _view(array, _WIDE)


@intrinsic
def folded_vectors(typing: Any, array: Any) -> Any:
    """View a contiguous float64 array (..., FOLDED_LANES) as an array of what `fold` returns."""
    return _view(array, _FOLDED)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """LANES consecutive elements of a contiguous float64 array, from a flat index."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        return builder.load(builder.bitcast(first, context.get_value_type(_WIDE).as_pointer()), align=8)

    return _WIDE(array, types.intp), generate


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """`value` in every lane."""
    return _emitting(_WIDE, (value,), lambda builder, x: x)


@intrinsic
def sqrt(typing: Any, x: Any) -> Any:
    return _emitting(_WIDE, (x,), lambda builder, x: _call_llvm(builder, "llvm.sqrt", x))


@intrinsic
def magnitude(typing: Any, x: Any) -> Any:
    return _emitting(_WIDE, (x,), lambda builder, x: _call_llvm(builder, "llvm.fabs", x))


@intrinsic
def if_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, `then if a < b else otherwise`."""

    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _emitting(_WIDE, (a, b, then, otherwise), emit)


@intrinsic
def exponent(typing: Any, x: Any) -> Any:
    """floor(log2 x), for positive x."""

    def emit(builder: Any, x: Any) -> Any:
        power = builder.sub(builder.lshr(builder.bitcast(x, _bits(0).type), _bits(52)), _bits(1023))
        return builder.sitofp(builder.trunc(power, ir.VectorType(ir.IntType(32), LANES)), x.type)

    return _emitting(_WIDE, (x,), emit)


@intrinsic
def power_of_two_below(typing: Any, x: Any) -> Any:
    """2 ** floor(log2 x), for positive x."""

    def emit(builder: Any, x: Any) -> Any:
        return builder.bitcast(builder.and_(builder.bitcast(x, _bits(0).type), _bits(0x7FF << 52)), x.type)

    return _emitting(_WIDE, (x,), emit)


@intrinsic
def fold(typing: Any, x: Any) -> Any:
    """Partial sums of the lanes, FOLDED_LANES of them: most of a sum's work at no cost in shuffles."""

    def emit(builder: Any, x: Any) -> Any:
        return _halve_to(builder, x, FOLDED_LANES, lambda a, b: builder.fadd(a, b, flags=["contract"]))

    return _emitting(_FOLDED, (x,), emit)


@intrinsic
def largest(typing: Any, x: Any) -> Any:
    """The largest lane, as a float."""

    def emit(builder: Any, x: Any) -> Any:
        top = _halve_to(builder, x, 1, lambda a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a))
        return builder.extract_element(top, ir.IntType(32)(0))

    return _emitting(types.float64, (x,), emit)
