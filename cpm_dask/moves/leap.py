"""One leap of a trajectory, which is cut into finer leapfrog steps where it must be.

A step that suits the bulk of a posterior is too long for its narrow parts, and diverges there. So a
leap that changes the energy too much is made again in 2, 4, … steps. It counts only if the way back
would choose the same number, for the leaps are then reversible, and keep volume. This is the
deterministic form of WALNUTS (Bou-Rabee, Carpenter, Kleppe and Liu, arXiv:2506.18746). A leap that
is smooth at the first try costs nothing more.

A chain calls `begin_leap`, and then `drift` and `kick` around each gradient until the leap is over.
"""

import numpy as np

from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.compiler import compiled
from cpm_dask.numerics.rows import copy

#: An error in the energy past this ends a trajectory as divergent, as in Stan.
DIVERGENT = 1000.0
#: A try is rough if its energies span more than this: some four sds, for a well-tuned step.
_ROUGH = 2.0

# The first of a chain's states, each a position, a momentum and a gradient.
TIP, ORIGIN, LEAP_STATES = range(3)
Z, P, G = range(3)
# The first of its numbers. ENERGY and VALUE are those of the tip between leaps, and of the origin
# during one. HALVED is how often the leap was halved, once it has landed.
ENERGY, VALUE, HALVED, _LENGTH, _LEVEL, _LEFT, _LOW, _HIGH, LEAP_NUMBERS = range(9)
# What `kick` returns.
UNDER_WAY, LANDED, IRREVERSIBLE, LOST = range(4)


@compiled
def begin_leap(states: Floats, number: Floats, length: float) -> None:
    """From the tip. A negative length goes back in time."""
    copy_state(states, ORIGIN, TIP)
    number[_LENGTH], number[HALVED], number[_LEVEL], number[_LEFT] = length, 0, 0, 1
    number[_LOW] = number[_HIGH] = number[ENERGY]


@compiled
def drift(states: Floats, number: Floats, asked: Floats) -> None:
    """The part of a step that comes before its gradient."""
    step = number[_LENGTH] / (1 << int(number[_LEVEL]))
    for column in range(len(asked)):
        states[TIP, P, column] += step / 2 * states[TIP, G, column]
        states[TIP, Z, column] += step * states[TIP, P, column]
        asked[column] = states[TIP, Z, column]


@compiled
def kick(states: Floats, number: Floats, value: float, gradient: Floats, halvings: int) -> int:
    """The rest of the step. After the last of `halvings`, a try stands however rough it is."""
    level = int(number[_LEVEL])
    half = number[_LENGTH] / (2 << level)
    for column in range(len(gradient)):
        states[TIP, G, column] = gradient[column]
        states[TIP, P, column] += half * gradient[column]
    energy = dot(states[TIP, P], states[TIP, P]) / 2 - value
    energy = np.inf if np.isnan(energy) else energy
    number[_LOW], number[_HIGH] = min(number[_LOW], energy), max(number[_HIGH], energy)
    number[_LEFT] -= 1
    is_rough = not number[_HIGH] - number[_LOW] < _ROUGH
    if number[HALVED]:  # On the way back, every coarser try must be rough too.
        if not is_rough:
            return UNDER_WAY if number[_LEFT] else IRREVERSIBLE
        _try_again(states, number, max(level - 1, 0))
        return UNDER_WAY if level else LANDED
    if is_rough and level < halvings:
        _try_again(states, number, level + 1)
        return UNDER_WAY
    if not energy - number[_LOW] < DIVERGENT:
        return LOST
    if number[_LEFT]:
        return UNDER_WAY
    number[ENERGY], number[VALUE] = energy, value
    if not level:
        return LANDED
    copy_state(states, ORIGIN, TIP)
    number[HALVED], number[_LENGTH] = level, -number[_LENGTH]
    _try_again(states, number, level - 1)
    return UNDER_WAY


@compiled
def _try_again(states: Floats, number: Floats, level: int) -> None:
    copy_state(states, TIP, ORIGIN)
    number[_LEVEL], number[_LEFT] = level, 1 << level
    number[_LOW] = number[_HIGH] = number[ENERGY]


@compiled
def dot(first: Floats, second: Floats) -> float:
    """In four sums, which the processor can add side by side."""
    a = b = c = d = 0.0
    for block in range(len(first) // 4):
        a += first[4 * block] * second[4 * block]
        b += first[4 * block + 1] * second[4 * block + 1]
        c += first[4 * block + 2] * second[4 * block + 2]
        d += first[4 * block + 3] * second[4 * block + 3]
    for column in range(len(first) // 4 * 4, len(first)):
        a += first[column] * second[column]
    return (a + b) + (c + d)


@compiled
def copy_state(states: Floats, to: int, source: int) -> None:
    """All three parts."""
    for part in range(3):
        copy(states[to, part], states[source, part])
