"""What the adaptation needs from the place where it runs: a cluster, or this process."""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

from cpm_dask.target import Target

Job = TypeVar("Job")
Value = TypeVar("Value")


class AdaptationProgress(NamedTuple):
    """How far the adaptation has come."""

    activity: str
    round: int = 0
    temperature: float = 0.0
    #: Evaluations of the likelihood so far.
    calls: int = 0
    #: A guess at the time to its end, for scaling a cluster. It is too rough to show.
    seconds_to_go: float | None = None
    #: Set when the budget cannot suffice: about what budget would.
    seconds_needed: float | None = None
    #: For the first statistics, the mean and the sd in the latest draws. They have no guarantee.
    provisional: dict[str, dict[str, float]] | None = None


class Executor(Protocol):
    """Runs the adaptation's jobs, keeps its time, and holds its checkpoint."""

    def map(self, function: Callable[[Target, Job], Value], jobs: Sequence[Job]) -> list[Value]:
        """`function(target, job)` for each job, in order. Each worker has its own target.

        `function` is picklable and may hold megabytes, so it goes to each worker once.
        """

    def lanes(self) -> int:
        """The threads that the run has now."""

    def seconds_left(self) -> float:
        """What remains of the budget; inf without one."""

    def report(self, progress: AdaptationProgress) -> None:
        """Show progress to the user. This never blocks."""

    def save(self, state: bytes) -> None:
        """Keep a checkpoint, in place of the last."""

    def restore(self) -> bytes | None:
        """The last checkpoint, if there is one."""


class LocalExecutor(Executor):
    """One thread in this process, with no checkpoint, and by default no budget."""

    def __init__(self, target: Target, seconds: float = math.inf) -> None:
        self._target, self._deadline = target, time.monotonic() + seconds

    def map(self, function: Callable[[Target, Job], Value], jobs: Sequence[Job]) -> list[Value]:
        return [function(self._target, job) for job in jobs]

    def lanes(self) -> int:
        return 1

    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def report(self, progress: AdaptationProgress) -> None:
        return

    def save(self, state: bytes) -> None:
        return

    def restore(self) -> bytes | None:
        return None
