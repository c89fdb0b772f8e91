"""The operations of `simd` as LLVM vector instructions. Nothing here checks bounds.

The sampler's loops run over a few to a few dozen columns. LLVM's own vectoriser wraps loops like
these in checks and scalar tails, which take longer to run, and far longer to compile, than the
loops themselves.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ebpredict._numerics.simd_python import SIMD_WIDTH

_REALS = ir.VectorType(ir.DoubleType(), SIMD_WIDTH)
_WORDS = ir.VectorType(ir.IntType(64), SIMD_WIDTH)
# Every vector unit converts 32-bit integers to and from reals, but few convert 64-bit ones.
_HALF_WORDS = ir.VectorType(ir.IntType(32), SIMD_WIDTH)
_FUSE = ("contract",)


class _SimdType(types.Type):
    pass


_VECTOR = _SimdType("SimdVector")


@register_model(_SimdType)
class _SimdModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _REALS)


def _reals(value: float) -> Any:
    return ir.Constant(_REALS, [value] * SIMD_WIDTH)


def _words(value: int) -> Any:
    return ir.Constant(_WORDS, [value] * SIMD_WIDTH)


def _shuffled(builder: Any, value: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(_HALF_WORDS, order))


def _emitter(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Return the code generator for `emit(builder, *vectors)`. Scalar arguments are broadcast."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = []
        for value, kind in zip(arguments, signature.args, strict=True):
            if kind != _VECTOR:
                scalar = context.cast(builder, value, kind, types.float64)
                first = builder.insert_element(_reals(0.0), scalar, ir.IntType(32)(0))
                value = _shuffled(builder, first, [0] * SIMD_WIDTH)
            operands.append(value)
        return emit(builder, *operands)

    return generate


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    type_callable(function)(lambda context: lambda a, b: _VECTOR if _VECTOR in (a, b) else None)
    generate = _emitter(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSE))
    for kinds in ((_VECTOR, _VECTOR), (_VECTOR, types.Float), (types.Float, _VECTOR)):
        lower_builtin(function, *kinds)(generate)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define_operator(getattr(operator, _name), _instruction)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Return a pointer to `vector[at]`, or to `matrix[row, at]` in C order."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = arguments[1]
    if signature.args[0].ndim == 2:
        row = builder.mul(builder.extract_value(index, 0), builder.extract_value(array.shape, 1))
        index = builder.add(row, builder.extract_value(index, 1))
    return builder.bitcast(builder.gep(array.data, [index]), _REALS.as_pointer())


@intrinsic
def get(typing: Any, array: Any, index: Any) -> Any:
    """Return the SIMD vector that starts at `array[index]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _VECTOR(array, index), generate


@intrinsic
def put(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, index, vector), generate


@intrinsic
def filled(typing: Any, scalar: Any) -> Any:
    return _VECTOR(scalar), _emitter(lambda builder, vector: vector)


def _where_above(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), then, otherwise)


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return _where_above(builder, left, right, left, right)


@intrinsic
def where_above(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the elements where left > right, and `otherwise` in the rest."""
    return _VECTOR(left, right, then, otherwise), _emitter(_where_above)


@intrinsic
def larger(typing: Any, left: Any, right: Any) -> Any:
    """Return the elementwise maximum, or `right` where `left` is NaN."""
    return _VECTOR(left, right), _emitter(_larger)


def _folded(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, vector: Any) -> Any:
        for half in (4, 2, 1):
            vector = combine(
                builder, vector, _shuffled(builder, vector, [i ^ half for i in range(SIMD_WIDTH)])
            )
        return builder.extract_element(vector, ir.IntType(32)(0))

    return _emitter(emit)


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    return types.float64(vector), _folded(lambda builder, left, right: builder.fadd(left, right))


@intrinsic
def largest(typing: Any, vector: Any) -> Any:
    return types.float64(vector), _folded(_larger)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Evaluate a polynomial by Estrin's scheme, whose steps need not wait for each other."""
    terms = [_reals(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        paired = [
            builder.fadd(low, builder.fmul(high, x, flags=_FUSE), flags=_FUSE)
            for low, high in zip(terms[::2], terms[1::2], strict=False)
        ]
        terms, x = paired + terms[2 * len(paired) :], builder.fmul(x, x)
    return terms[0]


def _log(builder: Any, x: Any) -> Any:
    # x = m 2^k with m between √½ and √2, and log m = 2 atanh((m - 1) / (m + 1)).
    bits, root_half = builder.bitcast(x, _WORDS), 0x3FE6A09E667F3BCD
    k = builder.ashr(builder.sub(bits, _words(root_half)), _words(52))
    m = builder.bitcast(builder.sub(bits, builder.shl(k, _words(52))), _REALS)
    z = builder.fdiv(builder.fsub(m, _reals(1.0)), builder.fadd(m, _reals(1.0)))
    series = _polynomial(builder, builder.fmul(z, z), [2 / (2 * i + 1) for i in range(9)])
    whole = builder.fmul(builder.sitofp(builder.trunc(k, _HALF_WORDS), _REALS), _reals(math.log(2)))
    return builder.fadd(whole, builder.fmul(z, series))


def _exp(builder: Any, x: Any) -> Any:
    # x = k log 2 + r with k whole, and 2^k goes straight into the exponent's bits.
    held = _larger(builder, x, _reals(-700.0))
    scaled = builder.fmul(held, _reals(1 / math.log(2)))
    # Conversion truncates towards zero, so adding 2048.5 first makes it round to the nearest.
    raised = builder.fptosi(builder.fadd(scaled, _reals(2048.5)), _HALF_WORDS)
    k = builder.sub(raised, ir.Constant(_HALF_WORDS, [2048] * SIMD_WIDTH))
    r = builder.fsub(held, builder.fmul(builder.sitofp(k, _REALS), _reals(math.log(2))))
    series = _polynomial(builder, r, [1 / math.factorial(i) for i in range(12)])
    exponent = builder.shl(builder.sext(k, _WORDS), _words(52))
    value = builder.bitcast(builder.add(builder.bitcast(series, _WORDS), exponent), _REALS)
    return _where_above(builder, x, _reals(-700.0), value, _reals(0.0))


@intrinsic
def log(typing: Any, vector: Any) -> Any:
    """Return the logarithms of positive, finite numbers, accurate to about 1e-15."""
    return _VECTOR(vector), _emitter(_log)


@intrinsic
def exp(typing: Any, vector: Any) -> Any:
    """Return the exponentials of numbers up to 700, accurate to about 1e-13."""
    return _VECTOR(vector), _emitter(_exp)
