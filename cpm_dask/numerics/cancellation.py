"""Stopping a running computation, and counting the approximate draws that it makes.

A `Watch` is held in a context variable, so that a model's code can reach it at any depth.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any


class Cancelled(BaseException):
    """Raised inside a computation that was told to stop. `except Exception` lets it through."""


@dataclass
class Watch:
    """Whether to stop, and a count of the auxiliary draws that a model made."""

    should_stop: Callable[[], bool] = bool
    draws: int = 0
    approximate_draws: int = 0
    #: Makes each `watched_call` in its place, with the same arguments.
    call: Callable[..., Any] | None = None


_current: ContextVar[Watch | None] = ContextVar("cpm_dask_watch", default=None)


@contextmanager
def watching(watch: Watch) -> Iterator[Watch]:
    """Make `poll` and `note_draws` use this watch inside the block."""
    token = _current.set(watch)
    try:
        yield watch
    finally:
        _current.reset(token)


@contextmanager
def uncounted_draws() -> Iterator[None]:
    """Leave out of the count the draws of a pilot run, on which no estimate rests."""
    watch = _current.get()
    with watching(Watch() if watch is None else Watch(watch.should_stop)):
        yield


def poll() -> None:
    """Raise `Cancelled` if the computation should stop. Cheap enough for every temperature."""
    watch = _current.get()
    if watch is not None and watch.should_stop():
        raise Cancelled


def watched_call(label: str, function: Callable[[Any], Any], draws: Any, vectorized: bool) -> Any:
    """`function(draws)`, so that a call which hangs or crashes can be shown with its draws."""
    watch = _current.get()
    if watch is None or watch.call is None:
        return function(draws)
    return watch.call(label, function, draws, vectorized)


def note_draws(total: int, approximate: int) -> None:
    """Count draws that could have been inexact. Any that were withdraw the claim of no bias."""
    watch = _current.get()
    if watch is not None:
        watch.draws += total
        watch.approximate_draws += approximate
