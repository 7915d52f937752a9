"""Compiling, or loading from the cache, all that a run will call, before anything is timed."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from cpm_dask.sampling.adaptation import adapt_target
from cpm_dask.sampling.pilot import run_trial
from cpm_dask.sampling.target import Floats, Particles, Stage, Target
from cpm_dask.sampling.trials import Trial
from cpm_dask.sampling.tuning import Tuner
from cpm_dask.settings import Settings


class _StandIn(Target):
    """Exercises the sampler's own kernels, where a model has none and may be slow."""

    names = ("x",)

    def describe(self) -> dict[str, Any]:
        return {"kind": "stand-in"}

    def draw_prior(self, rng: Generator, count: int) -> Particles:
        return 100 * rng.random((count, 2))

    def move(self, rng: Generator, particles: Particles, stage: Stage) -> None:
        particles[:, 1] = 100 * rng.random(len(particles))

    def statistics(self, particles: Particles) -> Floats:
        return particles[:, 1:]


def warm_up(target: Target, settings: Settings) -> None:
    """Run a tiny adaptation and a tiny pair of each kind that the run will use."""
    method = settings.method
    if not target.advice().is_compiled:
        target.draw_prior(np.random.default_rng(0), 1)  # The user's code may compile too.
        target, method = _StandIn(), "particle"
    tiny = Settings(0, method, adapt_particles=8, adapt_ess=0.3, adapt_correlation=0.999)
    adapted = adapt_target(target, tiny, most_stages=2)
    plan = Tuner(tiny, adapted.outline).first_plan().but(particles=2, length=2, max_steps=2)
    for probability in {
        math.floor(settings.pimh_probability),
        math.ceil(settings.pimh_probability),
    }:
        run_trial(adapted, Trial(plan.but(pimh_probability=probability), 0, 1, runs_pairs=True))
