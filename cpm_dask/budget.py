"""What the adaptation may spend, and how its likelihood calls reach idle workers.

Without a budget the allowance is a count of calls, so that no choice reads a clock. With one it is
a share of the time, turned into calls at the measured rate. Where a batch of calls runs changes no
bit of it. The `Budget` in force is ambient, so that a model can reach it at any depth.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.random import Generator

from cpm_dask.executor import AdaptationProgress, Executor, Job, LocalExecutor, Value
from cpm_dask.numerics.arrays import Floats
from cpm_dask.target import Target
from cpm_dask.thresholds import THRESHOLDS

_MOST_CALLS = 64_000_000
_MOST_PROVISIONAL = 200
#: Any budget can spare this many seconds, to learn what a call costs.
_WORTH_TIMING = 0.1
#: A run can hardly end with fewer calls than these: in all, and one after another.
_FEWEST_CALLS, _FEWEST_IN_SEQUENCE = 3000, 400

_current: ContextVar["Budget | None"] = ContextVar("cpm_dask_effort", default=None)

#: A model's function of a matrix of parameters. It is picklable, and takes the model itself.
RowFunction = Callable[[Any, Floats], Floats]


class Stopwatch:
    """The one clock that the engine reads."""

    def __init__(self) -> None:
        self._began = time.perf_counter()

    @property
    def seconds(self) -> float:
        """Since it was made."""
        return time.perf_counter() - self._began


class Budget:
    """The accounts of one adaptation, or of one import."""

    def __init__(self, executor: Executor, planned_calls: int, calls: int = 0) -> None:
        self.executor, self.calls, self.round = executor, calls, 0
        #: The calls of an importer's own fits and checks. They are shown, but buy the fit nothing.
        self.checks = 0
        #: The statistics that `offer` shows, with their columns.
        self.shown: dict[str, int] = {}
        self._budget, self._clock = executor.seconds_left(), Stopwatch()
        self._planned: float = planned_calls
        #: The calls that one point takes. It is more than one where latents are summed out.
        self.price = 1
        #: The share of the allowance that was spent on top of it.
        self.extension = 0.0
        #: The most draws that the run's goal can take.
        self.goal_draws = math.inf
        self._seconds_per_call: dict[RowFunction, float] = {}
        self._seconds_needed: float | None = None
        self._progress = AdaptationProgress("adapting")

    @property
    def is_timed(self) -> bool:
        """Whether choices may depend on the clock."""
        return self._budget < math.inf

    @property
    def has_few_calls(self) -> bool:
        """Whether calls are too costly to spend on what is merely prudent."""
        return self.affordable(1.0) < THRESHOLDS.few_calls

    @property
    def used(self) -> float:
        """The share of the allowance that is spent."""
        share = self.calls / self._planned
        if self.is_timed:
            share = (self._budget - self.executor.seconds_left()) / self.seconds(1.0)
        return share - self.extension

    @property
    def run_draws(self) -> int:
        """About how many draws the pairs will make. No rarer place than they visit can matter."""
        return int(min(self.affordable(1 / THRESHOLDS.budget_share - 1), self.goal_draws))

    @property
    def call_seconds(self) -> float:
        """What one likelihood call lately took, on the lane that made it."""
        return min(self._seconds_per_call.values(), default=0.0)

    def seconds(self, share: float) -> float:
        """A share of the allowance, in seconds; inf without a budget."""
        return share * THRESHOLDS.budget_share * max(self._budget, 1e-9)

    def affordable(self, share: float) -> int:
        """A share of the allowance, in points."""
        return int(share * self._planned / self.price)

    def set_price(self, price: int) -> None:
        """From now on, each point takes this many calls."""
        self.price, self._seconds_per_call = price, {}

    @classmethod
    def local(cls, planned_calls: int = 1) -> "Budget":
        """Accounts of their own, for calls that stay in this process."""
        return cls(LocalExecutor(cast(Target, None)), planned_calls)

    def measure(self, rng: Generator, target: Target) -> None:
        """Under a budget, time some draws, and see how many calls the allowance buys."""
        if not self.is_timed:
            return
        lanes, rates = max(self.executor.lanes(), 1), []
        # A small batch of a vectorised call is mostly overhead, and says little of a large one.
        longest = (
            self.seconds(0.02) if self.has_few_calls else max(self.seconds(0.1), _WORTH_TIMING)
        )
        for size in (2, 2 * lanes, 16 * lanes, max(256, 32 * lanes)):
            clock = Stopwatch()
            width = target.draw_prior(rng, size).shape[1]
            seconds = clock.seconds
            # The moves and the fitting cost about this much beside each call.
            rates.append(1 / (seconds / size + 5e-7 + 4e-8 * width))
            if len(rates) > 1 and 8 * seconds > longest:
                break
            if seconds > max(self.seconds(0.1), _WORTH_TIMING):
                rates.append(rates[0] * lanes)
                break
        self._planned = min(self.seconds(1.0) * max(rates), _MOST_CALLS)
        needed = _FEWEST_CALLS / max(rates) + _FEWEST_IN_SEQUENCE * self.call_seconds
        self._seconds_needed = 1.5 * needed if needed > self._budget else None

    def report(self, activity: str | None = None, temperature: float | None = None) -> None:
        """Show the user how far the adaptation has come."""
        last, spent = self._progress, self._clock.seconds
        to_go = None
        if self.is_timed:
            to_go = max(self.seconds(1.0) - spent, self.seconds(0.25))
        elif self.used > 0.02:
            to_go = spent * max(1 / self.used - 1, 0.25)
        self._progress = AdaptationProgress(
            activity or last.activity,
            self.round,
            last.temperature if temperature is None else temperature,
            self.calls + self.checks,
            to_go,
            self._seconds_needed,
            last.provisional,
        )
        self.executor.report(self._progress)

    def offer(self, statistics: Callable[[], Floats]) -> None:
        """Show provisional estimates, from draws of all the statistics."""
        if self.shown:
            values = statistics()[:, list(self.shown.values())[:_MOST_PROVISIONAL]]
            rows = zip(self.shown, values.mean(axis=0), values.std(axis=0), strict=False)
            found = {n: {"mean": float(m), "sd": float(s)} for n, m, s in rows if np.isfinite(s)}
            self._progress = self._progress._replace(provisional=found)
            self.report()

    def map(self, function: Callable[[Target, Job], Value], jobs: Sequence[Job]) -> list[Value]:
        """`Executor.map`. A job that runs on this very thread must not spread its own calls."""
        with accounting(None):
            return self.executor.map(function, jobs)

    def evaluate(
        self, remote: RowFunction, local: Callable[[Floats], Floats], x: Floats, batch: int | None
    ) -> Floats:
        """`local(x)`, on all lanes if that pays. A vectorised call takes up to `batch` rows."""
        count, lanes = len(x), self.executor.lanes()
        self.calls += count * self.price
        kind = getattr(remote, "func", remote)
        # Until it has been timed, a function is taken to be slow.
        expected = count * self._seconds_per_call.get(kind, THRESHOLDS.worth_spreading / 2)
        pieces = min(count, 2 * lanes, math.ceil(2 * expected / THRESHOLDS.worth_spreading))
        if batch is not None and not self.is_timed:
            pieces = math.ceil(count / batch)  # The size of a call can change how it rounds.
        elif batch is not None:
            pieces = min(pieces, lanes)
        if lanes > 1 and pieces > 1 and expected > THRESHOLDS.worth_spreading:
            stride = math.ceil(count / pieces)
            parts = [x[start : start + stride] for start in range(0, count, stride)]
            timed = self.map(partial(_timed, remote), parts)
        else:
            timed = [_timed(lambda _, rows: local(rows), None, x)]
        self._seconds_per_call[kind] = sum(seconds for _, seconds in timed) / max(count, 1)
        if expected > THRESHOLDS.worth_spreading:
            self.report()
        return timed[0][0] if len(timed) == 1 else np.concatenate([part for part, _ in timed])


def _timed(function: RowFunction, target: Any, x: Floats) -> tuple[Floats, float]:
    clock = Stopwatch()
    with accounting(None):
        return function(target, x), clock.seconds


@contextmanager
def accounting(budget: Budget | None) -> Iterator[None]:
    """Put the likelihood calls in this block under an `Budget`."""
    token = _current.set(budget)
    try:
        yield
    finally:
        _current.reset(token)


def current_budget() -> Budget | None:
    """The `Budget` in force, during an adaptation."""
    return _current.get()


def count_checks(calls: int) -> None:
    """Add to `Budget.checks`. Calls that the engine asks for are counted already."""
    if (budget := _current.get()) is not None:
        budget.checks += calls
