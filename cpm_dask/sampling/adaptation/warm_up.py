"""Compiling, or loading from the cache, all that a run will call, before anything is timed."""

import math

from cpm_dask.sampling.adaptation.pilot import run_trial
from cpm_dask.sampling.adaptation.tempering import adapt_target
from cpm_dask.sampling.adaptation.trials import Trial
from cpm_dask.sampling.adaptation.tuning import Tuner
from cpm_dask.sampling.target import Target
from cpm_dask.settings import Settings


def warm_up(target: Target, settings: Settings) -> None:
    """Run a tiny adaptation and a tiny pair of each kind that the run will use."""
    stand_in = target.stand_in()
    method = settings.method if stand_in is target else "particle"
    tiny = Settings(0, method, adapt_particles=8, adapt_ess=0.3, adapt_correlation=0.999)
    adapted = adapt_target(stand_in, tiny, most_stages=2)
    plan = Tuner(tiny, adapted.outline).first_plan().but(particles=2, length=2, max_steps=2)
    for probability in {
        math.floor(settings.pimh_probability),
        math.ceil(settings.pimh_probability),
    }:
        run_trial(adapted, Trial(plan.but(pimh_probability=probability), 0, 1, runs_pairs=True))
