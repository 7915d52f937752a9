"""The jobs of one `Executor.map`, and how many of them a worker takes at a time."""

import hashlib
import math
import pickle
import threading
from collections import Counter, deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import cloudpickle

from cpm_dask.errors import CpmError, ModelError
from cpm_dask.service.messages import Reply
from cpm_dask.service.worker.jobs import Job

#: A batch should last this long, for its two messages to cost little beside it.
_BATCH_SECONDS = 0.1
#: The scheduler gives up sooner if it can name the fatal call.
_MOST_DEATHS = 5


class JobQueue:
    """Shared by the adapting thread and its worker's event loop.

    Everything is pickled even if it stays in this process, so that where a job runs changes no bit.
    """

    def __init__(
        self, function: Callable[..., Any], jobs: Sequence[Any], deaths: int, job_seconds: float
    ) -> None:
        self.function: bytes = cloudpickle.dumps(function)
        self.digest = hashlib.sha256(self.function).digest()
        self.jobs = [Job(cloudpickle.dumps(job), deaths) for job in jobs]
        self.waiting = deque(range(len(jobs)))
        #: The expected seconds of a job: at first the last queue's, and then as measured.
        self.job_seconds = job_seconds
        self.has_ended = threading.Event()
        self._values: dict[int, bytes] = {}
        self._taken: Counter[object] = Counter()
        self._error: CpmError | None = None

    def take(self, taker: object, threads: int, all_threads: int) -> list[int]:
        """Half of an even share of what is left (guided self-scheduling), or more of short jobs."""
        each = max(len(self.waiting) / (2 * all_threads), _BATCH_SECONDS / self.job_seconds)
        due = math.ceil(len(self.jobs) * threads / all_threads) - self._taken[taker]
        if due <= 0:  # It has done its part, and helps with what slower ones have left.
            due = math.ceil(len(self.waiting) * threads / all_threads)
        numbers = self.take_up_to(min(threads * math.ceil(each), due))
        self._taken[taker] += len(numbers)
        return numbers

    def take_up_to(self, count: int) -> list[int]:
        """The next jobs."""
        numbers: list[int] = []
        with suppress(IndexError):
            while len(numbers) < count:
                numbers.append(self.waiting.popleft())
        return numbers

    def settle(self, number: int, reply: Reply) -> None:
        """Keep a job's value or error, or queue it again if it did not run."""
        if reply.error is not None:
            self.fail(reply.error)
        elif reply.value is not None:
            self._values[number] = reply.value
            if len(self._values) == len(self.jobs):
                self.has_ended.set()
        elif not self.has_ended.is_set():
            self.waiting.appendleft(number)

    def lose(self, number: int) -> None:
        """The job's worker has died."""
        self.jobs[number] = job = self.jobs[number]._replace(deaths=self.jobs[number].deaths + 1)
        self.settle(number, Reply())
        if job.deaths >= _MOST_DEATHS:
            self.fail(ModelError("Every worker that ran it died. Does it run out of memory?"))

    def fail(self, error: CpmError) -> None:
        """End with this error, unless there is one already."""
        self._error = self._error or error
        self.has_ended.set()
        self.waiting.clear()

    def values(self) -> list[Any]:
        """The jobs' values in order, once the queue has ended."""
        if self._error is not None:
            raise self._error
        return [pickle.loads(self._values[number]) for number in range(len(self.jobs))]
