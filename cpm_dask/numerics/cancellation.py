"""Stopping a running computation, and counting the approximate draws that it makes.

A `Watch` is held in a context variable, so that a model's code can reach it at any depth.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


class Cancelled(BaseException):
    """Raised inside a computation that was told to stop. `except Exception` lets it through."""


@dataclass
class Watch:
    """Whether to stop, and a count of the auxiliary draws that a model made."""

    should_stop: Callable[[], bool] = bool
    draws: int = 0
    approximate_draws: int = 0


_current: ContextVar[Watch | None] = ContextVar("cpm_dask_watch", default=None)


@contextmanager
def watching(watch: Watch) -> Iterator[Watch]:
    """Make `poll` and `note_draws` use this watch inside the block."""
    token = _current.set(watch)
    try:
        yield watch
    finally:
        _current.reset(token)


def poll() -> None:
    """Raise `Cancelled` if the computation should stop. Cheap enough for every temperature."""
    watch = _current.get()
    if watch is not None and watch.should_stop():
        raise Cancelled


def note_draws(total: int, approximate: int) -> None:
    """Count draws that could have been inexact. Any that were withdraw the claim of no bias."""
    watch = _current.get()
    if watch is not None:
        watch.draws += total
        watch.approximate_draws += approximate
