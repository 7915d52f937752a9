"""Gathering a tape's steps into few loops, in which most results never leave the registers."""

from collections.abc import Container
from typing import NamedTuple

import numpy as np

from cpm_dask.numerics.arrays import Integers, Mask
from cpm_dask.numerics.simd.tape import Array, Slots, Step, Tape, distinct


class Fused(NamedTuple):
    """Each loop's steps have one shape."""

    loops: list[list[Step]]
    #: By step and operand: the step of the same loop that has just made it, if there is one.
    makers: dict[Step, list[Step | None]]
    #: For each slot, whether it needs a place in memory.
    is_stored: Mask


def fuse(tape: Tape, output: Integers) -> Fused:
    """A loop begins only when no smaller one can, and takes in every step that it then may."""
    firsts = np.array([step.first for step in tape.steps])

    def sources(operand: Array) -> list[Step]:
        if not isinstance(operand, Slots):
            return []
        found = np.unique(np.searchsorted(firsts, distinct(operand.numbers), side="right"))
        return [tape.steps[number - 1] for number in found if number]

    def maker(operand: Array, found: list[Step]) -> Step | None:
        if not isinstance(operand, Slots) or len(found) != 1 or found[0].is_reduction:
            return None
        return found[0] if np.array_equal(found[0].targets, operand.numbers) else None

    needs = {step: [sources(operand) for operand in step.operands] for step in tape.steps}
    makers = {step: list(map(maker, step.operands, needs[step])) for step in tape.steps}
    done, loops, waiting, stored = set[Step](), [], tape.steps, set(sources(Slots(output)))

    def is_ready(step: Step, loop: Container[Step]) -> bool:
        return all(
            own in loop or done.issuperset(set(found) - {step})
            for own, found in zip(makers[step], needs[step], strict=True)
        )

    while waiting:
        ready = (step.targets for step in waiting if is_ready(step, []))
        shape, loop = min(ready, key=np.size).shape, dict[Step, None]()
        for step in waiting:
            if step.targets.shape == shape and is_ready(step, loop):
                loop[step] = None
                makers[step] = [own if own in loop else None for own in makers[step]]
                for own, found in zip(makers[step], needs[step], strict=True):
                    stored.update(() if own else found)
        done.update(loop)
        loops.append(list(loop))
        waiting = [step for step in waiting if step not in done]
    is_stored = np.arange(tape.size) < firsts[0]
    for step in tape.steps:
        is_stored[step.first : step.first + step.count] = step in stored or step.is_reduction
    return Fused(loops, makers, is_stored)
