"""What passes between client, scheduler and workers in a run of many fits."""

import io
import json
from typing import Any, NamedTuple

import numpy as np

from cpm_dask.analysis.fits import FitSummary, Piece, Plan
from cpm_dask.settings import Goal

#: Seconds of pairs in one task. Fewer than these follow the adaptation in its own.
PIECE_SECONDS = 5.0


class Models(NamedTuple):
    """The scheduler can take these apart, and unpickle none of them."""

    #: As `labels.to_json` gives them.
    names: list[Any]
    #: For each fit, why the client could not make its model; or None.
    errors: list[str | None]
    #: What every worker gets once: the parts that models share, and a few to compile with.
    common: bytes
    packed: list[bytes]

    def to_bytes(self) -> bytes:
        """For `NewRun.model`."""
        sizes = list(map(len, parts := [self.common, *self.packed]))
        return b"".join([json.dumps([self.names, self.errors, sizes]).encode(), b"\n", *parts])

    @classmethod
    def from_bytes(cls, data: bytes) -> "Models":
        """The inverse of `to_bytes`."""
        stream = io.BytesIO(data)
        names, errors, sizes = json.loads(stream.readline())
        common, *packed = map(stream.read, sizes)
        return cls(names, errors, common, packed)


class Beginning(NamedTuple):
    """Adapt a fit, and go on to its pairs if they are quick."""

    goal: Goal
    #: Its share of a budget, in seconds; inf without one.
    share: float
    #: The count of fits, among which `draws_mb` is shared.
    fits: int


class Sequel(NamedTuple):
    """Run these pairs of a fit's count; or, with a `lane`, as many as `given` seconds allow."""

    plan: Plan
    indices: range = range(0)
    lane: int | None = None
    given: float = 0.0


class Outcome(NamedTuple):
    """A task's piece, with the plan if it made one. A fit that is whole has only its summary."""

    piece: Piece = Piece("", None, 0.0, np.empty((0, 0)))
    plan: Plan | None = None
    summary: FitSummary | None = None
