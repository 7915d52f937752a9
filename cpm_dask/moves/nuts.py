"""The No-U-Turn sampler with multinomial weights (Hoffman and Gelman; Betancourt), for many chains.

Trees differ in depth, so chains in lockstep would wait for the deepest. Here a chain is a state
machine that asks for one gradient at a time, and begins its next transition as soon as one ends.
Every batch of gradients is then full (Dance, Glaser, Orbanz and Adams, arXiv:2503.17405).

The metric is the identity: the caller works in white coordinates. Each transition of each chain has
a stream of its own, so two chains that are given equal streams share their momenta, directions and
uniforms, whatever their trees were before. The arithmetic is strict: reordered sums would round one
way when just compiled and another when read from the cache, and a chain would magnify that.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpm_dask.moves.leap import (
    DIVERGENT,
    ENERGY,
    HALVED,
    IRREVERSIBLE,
    LEAP_NUMBERS,
    LEAP_STATES,
    LOST,
    ORIGIN,
    TIP,
    UNDER_WAY,
    VALUE,
    G,
    P,
    Z,
    begin_leap,
    copy_state,
    dot,
    drift,
    kick,
)  # fmt: skip
from cpm_dask.numerics.arrays import Floats, Integers
from cpm_dask.numerics.cancellation import poll
from cpm_dask.numerics.compiled_random import Stream, normal, uniform
from cpm_dask.numerics.compiler import compiled
from cpm_dask.numerics.rows import copy

#: Positions, and the chain of each, to the log density and its gradient. The gradient may be
#: inexact: leaps are reversible for any force that depends on the position alone.
Potential = Callable[[Floats, Integers], tuple[Floats, Floats]]

DEEPEST = 10
#: How often a leap may be halved. It then costs up to 45 gradients.
HALVINGS = 4
#: Each transition's step varies by this share, so that no trajectory locks onto a period.
_JITTER = 0.2

# A chain's states, after those of its leap: the two ends of its trajectory, the draw so far, the
# draw from the subtree that is growing, and room for a difference. After them come, by level, the
# first and last leaves of the subtrees that await their other half.
_BACK, _FRONT, _DRAW, _CANDIDATE, _GAP, _FIRSTS = range(LEAP_STATES, LEAP_STATES + 6)
_LASTS = _FIRSTS + DEEPEST
# Its numbers, likewise.
(
    _DONE, _DEPTH, _LEAF, _SIGN, _STEP, _SIZE, _FIRST_ENERGY, _BACK_ENERGY, _FRONT_ENERGY, _WEIGHT,
    _SUBTREE_WEIGHT, _DRAW_VALUE, _CANDIDATE_VALUE, _NUMBERS,
) = range(LEAP_NUMBERS, LEAP_NUMBERS + 14)  # fmt: skip
# What is recorded of each transition.
_LOG_DENSITY, _CALLS, _LEAPS, _DIVERGED, _USED_STEP, _ACCEPTANCE, _RECORDED = range(7)


class Transitions(NamedTuple):
    """By transition and chain: where it ended, and how it went."""

    positions: Floats
    #: Where its last leap began. That places a divergence: the draw may lie far back.
    last_leaps: Floats
    log_densities: Floats
    #: Of the gradient. A leap that was halved takes several.
    calls: Floats
    leaps: Floats
    diverged: Floats
    steps: Floats
    acceptances: Floats


def run_nuts(
    potential: Potential,
    starts: Floats,
    streams: NDArray[np.uint64],
    step: float,
    *,
    depth: int = DEEPEST,
    halvings: int = HALVINGS,
    adaptation: tuple[float, float] = (0.0, 0.0),
) -> Transitions:
    """One transition for each of `streams`, which are by transition and chain and are used up.

    A warm-up gives `adaptation`: an aim for the acceptance, and the rate at which each chain's log
    step follows its error. The chains then no longer keep the target exactly.
    """
    count, chains = streams.shape[:2]
    size, active = starts.shape[1], np.arange(chains)
    states, numbers = np.zeros((chains, _LASTS + DEEPEST, 3, size)), np.zeros((chains, _NUMBERS))
    states[:, _DRAW, Z], numbers[:, _STEP] = starts, step
    numbers[:, _DRAW_VALUE], states[:, _DRAW, G] = potential(starts, active)
    ends, records = np.empty((count, chains, 2, size)), np.zeros((count, chains, _RECORDED))
    asked = np.empty((chains, size))
    rule = min(depth, DEEPEST), halvings, float(adaptation[0]), float(adaptation[1])
    waiting = _begin_all(states, numbers, streams, asked)
    while waiting:
        poll()
        values, gradients = map(np.ascontiguousarray, potential(asked[:waiting], active[:waiting]))
        waiting = _advance(
            values, gradients, states, numbers, streams, ends, records, asked, active, *rule
        )
    return Transitions(ends[:, :, 0], ends[:, :, 1], *np.moveaxis(records, 2, 0))


@compiled
def _begin_all(states: Floats, numbers: Floats, streams: Stream, asked: Floats) -> int:
    for chain in range(len(states)):
        _begin(states[chain], numbers[chain], streams[0, chain])
        drift(states[chain], numbers[chain], asked[chain])
    return len(states)


@compiled
def _advance(
    values: Floats,
    gradients: Floats,
    states: Floats,
    numbers: Floats,
    streams: Stream,
    ends: Floats,
    records: Floats,
    asked: Floats,
    active: Integers,
    depth: int,
    halvings: int,
    aim: float,
    rate: float,
) -> int:
    """Give each active chain its gradient. Returns how many ask for another, in `asked`."""
    waiting = 0
    for row in range(len(values)):
        chain = active[row]
        own, number = states[chain], numbers[chain]
        done = int(number[_DONE])
        record, stream = records[done, chain], streams[done, chain]
        record[_CALLS] += 1
        outcome = kick(own, number, values[row], gradients[row], halvings)
        if outcome != UNDER_WAY and _add_leaf(
            own, number, record, stream, outcome, values[row], depth
        ):
            copy(ends[done, chain, 0], own[_DRAW, Z])
            copy(ends[done, chain, 1], own[ORIGIN, Z])
            record[_LOG_DENSITY], record[_USED_STEP] = number[_DRAW_VALUE], number[_STEP]
            record[_ACCEPTANCE] /= record[_LEAPS]
            number[_STEP] *= math.exp(rate * (record[_ACCEPTANCE] - aim))
            number[_DONE] += 1
            if done + 1 == len(streams):
                continue
            _begin(own, number, streams[done + 1, chain])
        drift(own, number, asked[waiting])
        active[waiting] = chain
        waiting += 1
    return waiting


@compiled
def _begin(states: Floats, number: Floats, stream: Stream) -> None:
    """A new trajectory, of the last draw alone with a fresh momentum."""
    squares = 0.0
    for column in range(states.shape[2]):
        states[_DRAW, P, column] = momentum = normal(stream)
        squares += momentum * momentum
    copy_state(states, _BACK, _DRAW)
    copy_state(states, _FRONT, _DRAW)
    number[_SIZE] = number[_STEP] * (1 + _JITTER * (2 * uniform(stream) - 1))
    energy, number[_WEIGHT], number[_DEPTH] = squares / 2 - number[_DRAW_VALUE], 0.0, 0
    number[_FIRST_ENERGY] = number[_BACK_ENERGY] = number[_FRONT_ENERGY] = energy
    _begin_subtree(states, number, stream)


@compiled
def _begin_subtree(states: Floats, number: Floats, stream: Stream) -> None:
    is_forward = uniform(stream) < 0.5
    copy_state(states, TIP, _FRONT if is_forward else _BACK)
    number[_SIGN], number[_LEAF], number[_SUBTREE_WEIGHT] = 1 if is_forward else -1, 0, -np.inf
    number[ENERGY] = number[_FRONT_ENERGY if is_forward else _BACK_ENERGY]
    begin_leap(states, number, number[_SIGN] * number[_SIZE])


@compiled
def _add_leaf(
    states: Floats,
    number: Floats,
    record: Floats,
    stream: Stream,
    outcome: int,
    last_value: float,
    deepest: int,
) -> bool:
    """Add the end of a leap to the growing subtree. Returns whether the tree is done."""
    sign, weight = number[_SIGN], number[_FIRST_ENERGY] - number[ENERGY]
    record[_LEAPS] += 1
    if outcome == IRREVERSIBLE:
        return True
    if outcome == LOST or not weight > -DIVERGENT:
        # A density of zero is a wall with no mass behind it, unless the tip was flung there.
        gain = dot(states[TIP, P], states[TIP, P]) / 2 - number[_DRAW_VALUE] - number[_FIRST_ENERGY]
        record[_DIVERGED] = last_value > -np.inf or gain > DIVERGENT
        return True
    if not number[HALVED]:  # The step adapts to what it achieves whole.
        record[_ACCEPTANCE] += math.exp(min(weight, 0.0))
    number[_SUBTREE_WEIGHT] = np.logaddexp(number[_SUBTREE_WEIGHT], weight)
    if uniform(stream) <= math.exp(weight - number[_SUBTREE_WEIGHT]):
        copy_state(states, _CANDIDATE, TIP)
        number[_CANDIDATE_VALUE] = number[VALUE]
    leaf, depth = int(number[_LEAF]), int(number[_DEPTH])
    if _subtree_turns(states, leaf, sign):
        return True
    number[_LEAF] += 1
    if leaf + 1 < 1 << depth:
        begin_leap(states, number, sign * number[_SIZE])
        return False

    # The subtree is whole. Favouring it over the older half moves further, and is as exact.
    if uniform(stream) <= math.exp(min(number[_SUBTREE_WEIGHT] - number[_WEIGHT], 0.0)):
        copy_state(states, _DRAW, _CANDIDATE)
        number[_DRAW_VALUE] = number[_CANDIDATE_VALUE]
    number[_WEIGHT] = np.logaddexp(number[_WEIGHT], number[_SUBTREE_WEIGHT])
    far, near = (_BACK, _FRONT) if sign > 0 else (_FRONT, _BACK)
    if depth + 1 == deepest or _halves_turn(states, far, near, _FIRSTS, sign, depth > 0):
        return True
    copy_state(states, near, TIP)
    number[_FRONT_ENERGY if sign > 0 else _BACK_ENERGY] = number[ENERGY]
    number[_DEPTH] += 1
    _begin_subtree(states, number, stream)
    return False


@compiled
def _subtree_turns(states: Floats, leaf: int, sign: float) -> bool:
    """Whether any subtree that ends at this leaf has a U-turn. There is one for each trailing 1.

    A subtree's first leaf is kept under its count of ones, and its last under its trailing ones.
    """
    ones, level = 0, 0
    for bit in range(DEEPEST):
        ones += (leaf >> bit) & 1
    while (leaf >> level) & 1:
        level += 1
        first = _FIRSTS + ones - level
        if _halves_turn(states, first, _LASTS + level - 1, first + 1, sign, level > 1):
            return True
    slot = _LASTS + level if level else _FIRSTS + ones
    copy(states[slot, Z], states[TIP, Z])
    copy(states[slot, P], states[TIP, P])
    return False


@compiled
def _halves_turn(
    states: Floats, start: int, middle: int, after: int, sign: float, are_long: bool
) -> bool:
    """Of the halves start…middle and after…tip. The whole alone can miss a full circle."""
    if _turns(states, start, TIP, sign):
        return True
    return are_long and (_turns(states, start, after, sign) or _turns(states, middle, TIP, sign))


@compiled
def _turns(states: Floats, earlier: int, later: int, sign: float) -> bool:
    gap = states[_GAP, Z]
    for column in range(len(gap)):
        gap[column] = states[later, Z, column] - states[earlier, Z, column]
    return sign * dot(gap, states[earlier, P]) < 0 or sign * dot(gap, states[later, P]) < 0
