"""Reverse-mode differentiation of a tape, onto the same tape."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from cpm_dask.numerics.arrays import Integers
from cpm_dask.numerics.simd.functions import SCIPY
from cpm_dask.numerics.simd.tape import Slots, Step, Tape, distinct
from cpm_dask.numerics.simd.traced import Traced, where

_LOG_ROOT_TAU = math.log(math.tau) / 2
_STEPWISE = "lt", "le", "gt", "ge", "eq", "neq", "and", "sign"
#: Each operand's adjoint, from the result's adjoint g, the result r and the operands.
_RULES: dict[str, tuple[Callable[..., Any] | None, ...]] = {
    **dict.fromkeys(_STEPWISE, (None, None)),
    "identity": (lambda g, *_: g,),
    "add": (lambda g, *_: g, lambda g, *_: g),
    "sub": (lambda g, *_: g, lambda g, *_: -g),
    "neg": (lambda g, *_: -g,),
    "mul": (lambda g, r, x, y: g * y, lambda g, r, x, y: g * x),
    "add_product": (lambda g, r, x, y: g * y, lambda g, r, x, y: g * x),
    "truediv": (lambda g, r, x, y: g * (1 / y), lambda g, r, x, y: -g * (1 / y) * r),
    "pow": (lambda g, r, x, y: g * y * x ** (y - 1), lambda g, r, x, y: g * r * np.log(x)),
    "sqr": (lambda g, r, x: 2 * g * x,),
    "sqrt": (lambda g, r, x: 0.5 * g / r,),
    "abs": (lambda g, r, x: g * np.sign(x),),
    "exp": (lambda g, r, x: g * r,),
    "expm1": (lambda g, r, x: g * np.exp(x),),
    "log": (lambda g, r, x: g / x,),
    "log1p": (lambda g, r, x: g / (1 + x),),
    "sigmoid": (lambda g, r, x: g * r * special.expit(-x),),
    "softplus": (lambda g, r, x: g * special.expit(x),),
    "sin": (lambda g, r, x: g * np.cos(x),),
    "cos": (lambda g, r, x: -g * np.sin(x),),
    "tanh": (lambda g, r, x: g * (1 - r * r),),
    "switch": (
        None, lambda g, r, test, *_: where(test, g, 0), lambda g, r, test, *_: where(test, 0, g),
    ),
    # Equal operands share the adjoint, as they do in a smooth function of the two.
    **dict.fromkeys(("maximum", "minimum"), (
        lambda g, r, x, y=np.nan: where(x == y, 0.5, x == r) * g,
        lambda g, r, x, y: where(x == y, 0.5, y == r) * g,
    )),
    SCIPY + "gammaln": (lambda g, r, x: g * special.psi(x),),
    SCIPY + "ndtr": (lambda g, r, x: g * np.exp(-0.5 * x * x - _LOG_ROOT_TAU),),
    SCIPY + "log_ndtr": (lambda g, r, x: g * np.exp(-0.5 * x * x - _LOG_ROOT_TAU - r),),
}  # fmt: skip


def gradient(tape: Tape, output: Integers) -> Integers:
    """The slots of one slot's gradient in the point. The tape is one that a `Trace` made."""
    steps, zero = list(tape.steps), tape.numbers(np.zeros(()))
    adjoints = np.full(tape.size, zero)
    adjoints[output] = tape.numbers(np.ones(()))
    for step in reversed(steps):
        if ((own := adjoints[distinct(step.targets)]) != zero).any():
            _pull_back(tape, step, Traced(tape, own), adjoints)
    return np.asarray(adjoints[tape.inputs[0].numbers])


def _pull_back(tape: Tape, step: Step, adjoint: Traced, adjoints: Integers) -> None:
    values = [
        Traced(tape, distinct(each.numbers)) if isinstance(each, Slots) else distinct(each)
        for each in (Slots(step.targets), *step.operands)
    ]
    for operand, rule in zip(step.operands, _RULES[step.function], strict=False):
        if rule is not None and isinstance(operand, Slots):
            tape.increase(adjoints, operand.numbers, Slots(rule(adjoint, *values).numbers))
