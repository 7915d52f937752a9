"""The functions that a tape can map, for all lanes at once. A truth value is 0 or 1.

The common transcendental ones are plain arithmetic, accurate to a few roundings. The others, and
the rare arguments of some, go lane by lane to the C library or to SciPy.
"""

import ctypes
import math
import operator
import re
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any

from llvmlite import ir
from numba.core.cgutils import get_or_insert_function

from cpm_dask.numerics.simd.vector import DOUBLE, INDEX, LANES, Vector

#: A function of SciPy's goes by this and its name in `scipy.special`.
SCIPY = "scipy.special."
_C_LIBRARY = {
    "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "asinh", "acosh", "atanh",
    "log2", "log10", "exp2",
}  # fmt: skip
_INT = ir.IntType(32)
# Adding this rounds to a whole number, and leaves that plus the exponent's bias in the low bits.
_ROUNDER = 1.5 * 2**52 + 1023
# log 2, in a part whose whole multiples are exact, and the rest.
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ONE_BITS, _ROOT_HALF_BITS, _WHOLE_BITS = 0x3FF << 52, 0x3FE6A09E667F3BCD, 0x433 << 52
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
#: From here on, Stirling's series with those terms is exact to rounding.
_STIRLING = 8


def _polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """From the constant term up. Estrin's scheme has short chains, which run side by side."""
    terms = [x.like(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [x.times_plus(high, low) for low, high in pairs] + terms[len(terms) // 2 * 2 :]
        x = x * x
    return terms[0]


def _reduced_exp(x: Vector) -> tuple[Vector, Vector]:
    """k and f, for which exp x = 2ᵏ (1 + f)."""
    whole = x.times_plus(1 / math.log(2), _ROUNDER) - _ROUNDER
    r = whole.times_plus(-_LOG_2_LOW, whole.times_plus(-_LOG_2_HIGH, x))
    return whole, (r * r).times_plus(
        _polynomial(r, [1 / math.factorial(k) for k in range(2, 14)]), r
    )


def _power_of_two(whole: Vector) -> Vector:
    return (whole + _ROUNDER).on_bits(("shl", 52))


def _exp(x: Vector) -> Vector:
    whole, fraction = _reduced_exp((x < -746).choose(-746, (x > 710).choose(710, x)))
    # In two factors, each of which is an ordinary number even if the result is not.
    half = whole.times_plus(0.5, _ROUNDER) - _ROUNDER
    return (fraction + 1) * _power_of_two(half) * _power_of_two(whole - half)


def _expm1(x: Vector) -> Vector:
    whole, fraction = _reduced_exp((x < -40).choose(-40, (x > 710).choose(710, x)))
    half = _power_of_two(whole - 1)
    return whole.equals(0).choose(fraction, half.times_plus(fraction, half - 0.5) * 2)


def _twice_artanh(s: Vector, terms: int) -> Vector:
    square = s * s
    series = _polynomial(square, [2 / (2 * k + 1) for k in range(1, terms)])
    return (s * square).times_plus(series, s + s)


def _log(x: Vector) -> Vector:
    is_tiny = x < 2.0**-1000
    # The sum carries into the exponent where the mantissa is past √2.
    moved = (x * is_tiny.choose(2.0**100, 1)).on_bits(("add", _ONE_BITS - _ROOT_HALF_BITS))
    whole = moved.on_bits(("lshr", 52), ("or_", _WHOLE_BITS))
    whole -= is_tiny.choose(2.0**52 + 1123, 2.0**52 + 1023)
    mantissa = moved.on_bits(("and_", 2**52 - 1), ("add", _ROOT_HALF_BITS))
    value = whole.times_plus(math.log(2), _twice_artanh((mantissa - 1) / (mantissa + 1), 10))
    return (x > 0).choose((x < math.inf).choose(value, x), x.equals(0).choose(-math.inf, math.nan))


def _log1p(x: Vector) -> Vector:
    rounded = x + 1
    lost = (x - (rounded - 1)) / rounded
    return _log(rounded) + (abs(lost) < 1).choose(lost, 0)


def _sigmoid(x: Vector) -> Vector:
    small = _exp(-abs(x))
    return (x >= 0).choose(1, small) / (small + 1)


def _softplus(x: Vector) -> Vector:
    small = _exp(-abs(x))
    return (x > 0).choose(x, 0) + _twice_artanh(small / (small + 2), 17)


def _log1mexp(x: Vector) -> Vector:
    return (x < -math.log(2)).choose(_log1p(-_exp(x)), _log(-_expm1(x)))


def _tanh(x: Vector) -> Vector:
    fall = _expm1(abs(x) * -2)
    return (fall / (fall + 2)).intrinsic("copysign", x)


def _shifted_up(x: Vector) -> tuple[Vector, Vector, Vector]:
    """x + n, which is large enough for Stirling; x (x + 1) … (x + n − 1); and the slope of that."""
    product, slope, is_small = x, x.like(1), x < _STIRLING
    for shift in range(1, _STIRLING):
        product, slope = product * (x + shift), slope.times_plus(x + shift, product)
    return is_small.choose(x + _STIRLING, x), is_small.choose(product, 1), is_small.choose(slope, 0)


def _gammaln(x: Vector) -> Vector:
    z, product, _ = _shifted_up(x)
    inverse = x.like(1) / z
    terms = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, start=1)]
    series = inverse.times_plus(_polynomial(inverse * inverse, terms), math.log(2 * math.pi) / 2)
    value = (z - 0.5).times_plus(_log(z), series - z) - _log(product)
    return _or_library((x > 1e-300) & (x < 1e300), value, SCIPY + "gammaln", x)


def _psi(x: Vector) -> Vector:
    z, product, slope = _shifted_up(x)
    inverse = x.like(1) / z
    terms = [b / (2 * k) for k, b in enumerate(_BERNOULLI, start=1)]
    series = inverse.times_plus(_polynomial(inverse * inverse, terms), 0.5)
    value = _log(z) - inverse * series - slope / product
    return _or_library((x > 1e-300) & (x < 1e300), value, SCIPY + "psi", x)


def _pow(x: Vector, y: Vector) -> Vector:
    exponent = y * _log(x)  # Its rounding is the result's relative error.
    return _or_library(abs(exponent) < 64, _exp(exponent), "pow", x, y)


def _or_library(is_ordinary: Vector, value: Vector, name: str, *arguments: Vector) -> Vector:
    builder, before = value.builder, value.builder.block
    lanes = builder.bitcast(is_ordinary.value, ir.IntType(LANES))
    with builder.if_then(builder.icmp_unsigned("!=", lanes, lanes.type(-1)), likely=False):
        mended, after = is_ordinary.choose(value, _by_lane(name, *arguments)), builder.block
    merged = builder.phi(value.value.type)
    merged.add_incoming(value.value, before)
    merged.add_incoming(mended.value, after)
    return Vector(builder, merged)


def _by_lane(name: str, *arguments: Vector) -> Vector:
    builder, result = arguments[0].builder, arguments[0]
    flag = [_INT(1)] if name.startswith(SCIPY) else []  # Cython's own last argument.
    kind = ir.FunctionType(DOUBLE, [DOUBLE] * len(arguments) + [_INT] * len(flag))
    function = get_or_insert_function(builder.module, kind, name)
    for lane in map(INDEX, range(LANES)):
        numbers = [builder.extract_element(argument.value, lane) for argument in arguments]
        value = builder.call(function, numbers + flag)
        result = result.instruction("insert_element", result.value, value, lane)
    return result


@cache
def scipy_addresses() -> dict[str, int]:
    """Of the special functions that take and give doubles."""
    from scipy.special import cython_special

    def of_capsule(name: str, result: type, *arguments: type) -> Callable[..., Any]:
        return ctypes.PYFUNCTYPE(result, ctypes.py_object, *arguments)((name, ctypes.pythonapi))

    signature_of = of_capsule("PyCapsule_GetName", ctypes.c_char_p)
    address_of = of_capsule("PyCapsule_GetPointer", ctypes.c_void_p, ctypes.c_char_p)
    return {
        SCIPY + re.sub(r"^__pyx_fuse_[\d_]+", "", name): int(address_of(capsule, signature))
        for name, capsule in cython_special.__pyx_capi__.items()
        if re.fullmatch(rb"double \((double, )+int \w+\)", signature := signature_of(capsule))
    }


def _truth(test: Callable[..., Vector]) -> Callable[..., Vector]:
    return lambda *values: test(*values).choose(1, 0)


def _logical(combine: Callable[[Vector, Vector], Vector]) -> Callable[..., Vector]:
    return _truth(lambda *values: reduce(combine, (value.differs(0) for value in values)))


def _single(x: Vector) -> Vector:
    rounded = x.builder.fptrunc(x.value, ir.VectorType(ir.FloatType(), LANES))
    return x.instruction("fpext", rounded, x.value.type)


_FUNCTIONS: dict[str, Callable[..., Vector]] = {
    "identity": lambda x: x,
    "add": lambda *terms: reduce(operator.add, terms),
    "mul": lambda *factors: reduce(operator.mul, factors),
    "add_product": lambda total, x, y: x.times_plus(y, total),
    "maximum": lambda x, y: ((x > y) | x.differs(x)).choose(x, y),
    "minimum": lambda x, y: ((x < y) | x.differs(x)).choose(x, y),
    "clip": lambda x, low, high: (x < low).choose(low, (x > high).choose(high, x)),
    "switch": lambda test, x, y: test.differs(0).choose(x, y),
    "sign": lambda x: (x > 0).choose(1, (x < 0).choose(-1, x)),
    "sqr": lambda x: x * x,
    "reciprocal": lambda x: x.like(1) / x,
    "isnan": _truth(lambda x: x.differs(x)),
    "isinf": _truth(lambda x: abs(x).equals(math.inf)),
    "eq": _truth(Vector.equals), "neq": _truth(Vector.differs),
    "and": _logical(operator.and_), "or": _logical(operator.or_), "xor": _logical(operator.xor),
    "not": _truth(lambda x: x.equals(0)), "bool": _logical(operator.or_), "float32": _single,
    "exp": _exp, "expm1": _expm1, "log": _log, "log1p": _log1p, "log1mexp": _log1mexp,
    "sigmoid": _sigmoid, "softplus": _softplus, "tanh": _tanh, "pow": _pow,
    SCIPY + "gammaln": _gammaln, SCIPY + "psi": _psi,
    **{name: getattr(operator, name) for name in ("sub", "truediv", "neg", "abs")},
    **{name: _truth(getattr(operator, name)) for name in ("lt", "le", "gt", "ge")},
    **{n: operator.methodcaller("intrinsic", n) for n in ("sqrt", "floor", "ceil", "trunc")},
}  # fmt: skip


def function_named(name: str) -> Callable[..., Vector] | None:
    """If there is one."""
    if name in _FUNCTIONS:
        return _FUNCTIONS[name]
    return partial(_by_lane, name) if name in _C_LIBRARY or name in scipy_addresses() else None
