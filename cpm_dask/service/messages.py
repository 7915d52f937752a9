"""The messages between client, scheduler and workers."""

import platform
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.config

from cpm_dask.errors import CpmError, InputError
from cpm_dask.sampling.schedule import Schedule
from cpm_dask.sampling.statistics import Statistics
from cpm_dask.settings import Goal, Settings, parse_duration
from cpm_dask.store.location import Location
from cpm_dask.version import __version__


def software() -> str:
    """What every machine of a cluster must share, since models travel as pickled code."""
    return f"cpm-dask {__version__} on Python {'.'.join(platform.python_version_tuple()[:2])}"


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

    @classmethod
    def from_config(cls) -> "Limits":
        """The limits as they are set just now."""
        return cls(_seconds("cpm.store-patience", 120), _seconds("cpm.checkpoint-interval", 30))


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


@dataclass(frozen=True)
class RunConfig:
    """The part of a run that never changes."""

    location: Location
    nonce: str
    settings: Settings
    limits: Limits
    software: str


class Reply(NamedTuple):
    """A task's value, or its error; with neither, it was told to stop."""

    value: Any = None
    error: CpmError | None = None


class Adaptation(NamedTuple):
    """The frozen spec as opaque bytes, and what may be known of it without opening them."""

    spec: bytes
    statistics: Statistics
    schedule: Schedule
