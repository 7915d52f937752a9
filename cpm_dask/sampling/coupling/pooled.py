"""Pooled, symmetrised proposals: a better use than a short chain of a few noisy sweeps.

A pool of M sweeps is one proposal, with Z = Σ Z_m and F = Σ Z_m F_m / Z. Of two pools, call X the
one with the larger Z. Then

    H = ½ (F_X + F_Y) + ½ (1 − Z_Y / Z_X) (F_X − F_Y) + ½ Σ (E F_X − E F_Y after each later step)

is the estimator for k = l = 0, averaged over which pool starts the leading chain (Deligiannidis,
Jacob, Khribch and Wang, arXiv:2411.09514). Later steps happen with probability 1 − Z_Y / Z_X.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from cpm_dask.numerics.arrays import Floats
from cpm_dask.sampling.coupling.kernel import ChainState
from cpm_dask.sampling.coupling.pimh import accept, expected_summary


def add_to_pool(pool: ChainState, sweep: ChainState) -> ChainState:
    """The pool with one more sweep."""
    if sweep.log_z == -math.inf:
        return pool
    log_z = float(np.logaddexp(pool.log_z, sweep.log_z))
    share = math.exp(sweep.log_z - log_z)
    return ChainState(None, log_z, pool.summary + share * (sweep.summary - pool.summary))


def pooled_estimate(rng: Generator, pools: Iterator[ChainState]) -> Floats:
    """H, from as many independent pools as it needs."""
    lagging, leading = sorted([next(pools), next(pools)], key=lambda pool: pool.log_z)
    # The first two terms come to F_X − ½ (Z_Y / Z_X) (F_X − F_Y).
    total: Floats = (leading.summary + expected_summary(lagging, leading)) / 2
    proposal = lagging
    while True:
        # One uniform serves both, so they meet as soon as the chain with the larger Z accepts.
        log_u = -rng.standard_exponential()
        if accept(log_u, proposal, leading) is proposal:
            return total
        lagging, proposal = accept(log_u, proposal, lagging), next(pools)
        total += (expected_summary(proposal, leading) - expected_summary(proposal, lagging)) / 2
