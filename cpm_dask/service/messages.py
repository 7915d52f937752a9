"""The messages between client, scheduler and workers."""

import pickle
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.config
from distributed.protocol.serialize import ToPickle

from cpm_dask.errors import CpmError, InputError
from cpm_dask.executor import AdaptationProgress
from cpm_dask.settings import Goal, Settings, parse_duration
from cpm_dask.smc.schedule import Schedule
from cpm_dask.smc.statistics import Statistics
from cpm_dask.store.lease import HeldLocation
from cpm_dask.store.location import Location


@dataclass(frozen=True, repr=False)
class Call:
    """A call of the collector. It has no repr, because at DEBUG Dask logs every message."""

    action: str
    arguments: tuple[Any, ...]


async def call_collector(scheduler: Any, action: str, *arguments: Any) -> Any:
    """Call the collector through a client's or a worker's connection, and raise its error."""
    answer = pickle.loads(await scheduler.cpm(call=ToPickle(Call(action, arguments))))
    if isinstance(answer, CpmError):
        raise answer
    return answer


def unknown_run(name: str, known: list[str]) -> InputError:
    """The error for a name that the cluster does not have."""
    others = f"It has {', '.join(known)}." if known else "It has none."
    return InputError(
        f'There is no run named "{name}" on this cluster. {others} A run whose scheduler is gone '
        "is still in its store: use load or resume."
    )


class Limits(NamedTuple):
    """Seconds, from the Dask configuration of the client."""

    #: How long to retry while the store is unreachable or full.
    store_patience: float
    #: How often a long pair saves its progress.
    checkpoint_interval: float
    #: The least time after which a worker takes a call of the user's code to hang.
    call_patience: float

    @classmethod
    def from_config(cls) -> "Limits":
        """The limits as they are set just now."""
        return cls(
            _seconds("cpm.store-patience", 120),
            _seconds("cpm.checkpoint-interval", 30),
            _seconds("cpm.call-patience", 60),
        )


def _seconds(key: str, default: float) -> float:
    value = dask.config.get(key, default)
    try:
        return parse_duration(value)
    except InputError:
        raise InputError(
            f'The Dask setting {key} must be a positive duration such as "30s", not {value!r}.'
        ) from None


class NewRun(NamedTuple):
    """A model, packed and described, with its settings."""

    name: str | None
    #: A pickle of two things: the packed model, and the fingerprint that each copy must have.
    model: bytes
    description: dict[str, Any]
    settings: Settings


@dataclass(frozen=True)
class Request:
    """Start a new run, or resume the one in the store."""

    #: None asks for a new temporary folder on the scheduler.
    location: Location | None
    #: None resumes towards the store's own goal.
    goal: Goal | None
    limits: Limits
    new: NewRun | None = None
    #: An embedded cluster compiles before the budget begins.
    warms_up_first: bool = False
    #: For `run_task`.
    entry: bytes = b""


@dataclass(frozen=True)
class RunConfig:
    """The part of a run that never changes."""

    #: Names the run on this cluster, and differs at each resume.
    key: str
    location: HeldLocation
    settings: Settings
    limits: Limits
    #: For `run_task`.
    entry: bytes


class Reply(NamedTuple):
    """A task's value, or its error; with neither, it was told to stop."""

    value: Any = None
    error: CpmError | None = None
    #: The address of a worker that has this error with any task, as when it cannot see the store.
    unfit_worker: str | None = None
    #: The workers that died under the task. The scheduler fills this in.
    deaths: int = 0


class Adaptation(NamedTuple):
    """The frozen spec as opaque bytes, and what may be known of it without opening them."""

    spec: bytes
    statistics: Statistics
    schedule: Schedule


class AdaptationReport(NamedTuple):
    """From the adapting task, a few times a second."""

    #: Differs each time that the task starts.
    attempt: str
    progress: AdaptationProgress
    checkpoints: int
    busy_threads: int
    #: The most jobs that it has handed out at once.
    most_jobs: int


class Resources(NamedTuple):
    """The answer to an `AdaptationReport`."""

    #: By the address of each worker that takes part.
    idle_threads: dict[str, int]
    lanes: int
    seconds_left: float
    #: Starts of the task since its last checkpoint, other than the first.
    restarts: int


class SlowCall(NamedTuple):
    """A call of the user's code that is taking far longer than the others did."""

    description: str
    seconds: float
    #: By the mean of this worker's calls so far.
    expected_seconds: float
    #: None in the adaptation.
    pair: int | None

    def complaint(self, sequel: str) -> str:
        """For an error or a warning."""
        return (
            f"{self.description} has not returned after {self.seconds:.0f} s, {sequel}. Make it "
            "return there, with -inf if it has no value."
        )


class TracedCall(NamedTuple):
    """A call that is about to be made, in work that has already lost so many workers."""

    description: str
    deaths: int
