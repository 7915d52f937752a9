"""The pilot's unit of work, as the tuner sees it: a request, and a report of plain numbers."""

from typing import NamedTuple

from cpm_dask.numerics.arrays import Floats
from cpm_dask.settings import Plan


class Trial(NamedTuple):
    """Run `size` sweeps, or `size` pairs, of a candidate plan on a stream of their own."""

    plan: Plan
    number: int
    size: int
    runs_pairs: bool = False


class Report(NamedTuple):
    """For each sweep its log Z, or for each pair its τ (inf if it never met); and the estimates."""

    values: Floats
    estimates: Floats
    seconds: float
    #: The mean over the sweeps.
    drift: float
    #: The part of the seconds that went into F, and so into the final moves.
    final_seconds: float = 0.0
