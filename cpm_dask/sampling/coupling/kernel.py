"""The contract between a pair and the Markov kernel that it couples."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from cpm_dask.numerics.arrays import Floats
from cpm_dask.sampling.smc.sweep_report import SweepReport


class ChainState(NamedTuple):
    """One chain at one step. A direct coupling has a path of one particle, and no Z."""

    path: Floats | None
    log_z: float
    summary: Floats  # F


StatePair = tuple[ChainState, ChainState]


def have_met(first: ChainState, second: ChainState) -> bool:
    """Whether path, log Z and F are all equal. Equal paths alone would leave a bias."""
    return first is second or (
        first.log_z == second.log_z
        and np.array_equal(first.summary, second.summary)
        and (first.path is None) == (second.path is None)
        and (first.path is None or second.path is None or np.array_equal(first.path, second.path))
    )


@dataclass
class SweepCache:
    """A pair's unconditional sweeps, kept between steps so that it can be paused and restored."""

    #: Sweeps used so far. It is the only field that an interrupted step must roll back.
    cursor: int = 0
    #: The latest batch of sweeps, and its number.
    batch: list[ChainState] = field(default_factory=list)
    number: int = -1
    #: With pooled proposals, each pool so far. The last may still lack some sweeps.
    pools: list[ChainState] = field(default_factory=list)
    #: The report of each batch so far.
    reports: dict[int, SweepReport] = field(default_factory=dict)


class CoupledKernel(Protocol):
    """A Markov kernel that leaves the posterior invariant, with a coupling of itself."""

    def start(self, rng: Generator) -> ChainState:
        """Draw X_0."""

    def step(self, rng: Generator, state: ChainState) -> tuple[ChainState, Floats]:
        """Move one chain. Also returns the F to count: given `state`, it has the new F's mean."""

    def start_lagging(self, rng: Generator, state: ChainState, first: ChainState) -> StatePair:
        """Move X_{L−1} to X_L, and draw Y_0 from the law of X_0, which was `first`."""

    def coupled_step(self, rng: Generator, first: ChainState, second: ChainState) -> StatePair:
        """Move both chains; alone, each follows `step`."""

    def estimate(self, rng: Generator, from_chains: Floats) -> Floats:
        """The pair's H, once its chains are done and have given `from_chains`."""
        return from_chains

    def report(self) -> SweepReport:
        """The report of the unconditional sweeps, of a count that was fixed in advance."""
