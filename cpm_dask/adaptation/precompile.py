"""Compiling, or loading from the cache, all that a run will call, before anything is timed."""

import math

import numpy as np

from cpm_dask.adaptation.prior_path import PriorPath
from cpm_dask.adaptation.tempering import adapt_target
from cpm_dask.moves.nuts import run_nuts
from cpm_dask.numerics.compiled_random import new_streams
from cpm_dask.reference.fitting.common import fit_basis
from cpm_dask.reference.warps import Tails
from cpm_dask.settings import Settings
from cpm_dask.target import Target
from cpm_dask.tuning.pilot import Trial, run_trial


def precompile(target: Target, settings: Settings) -> None:
    """Run a tiny adaptation and a tiny pair of each kind that the run will use."""
    method, rho = settings.method, settings.pimh_probability
    if isinstance(target, PriorPath):
        rng = np.random.default_rng(0)
        basis = fit_basis(z := rng.standard_normal((8, 2)), [0], 8)
        basis.pull_back(z, basis.features(z))
        Tails(np.arange(2), *np.ones((4, 2))).linearised(z)[2](z)
        if target.density.has_cheap_gradient:
            run_nuts(lambda z, _: (-(z * z).sum(axis=1) / 2, -z), z, new_streams(rng, 8)[None], 0.5)
    if (cheap := target.warm_up_target()) is not None:
        target, method = cheap, "particle"
    tiny = Settings(0, method, adapt_particles=8, adapt_ess=0.3, adapt_correlation=0.999)
    spec = adapt_target(target, tiny, most_stages=2).but(particles=2, length=2, max_steps=2)
    for probability in {math.floor(rho), math.ceil(rho)}:
        trial = Trial(0, (0,), 1, runs_pairs=True)
        run_trial([spec.but(pimh_probability=probability)], target, trial)
