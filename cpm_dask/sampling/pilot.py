"""Running the pilot's trials, and `adapt`, which does all the preparation in this process."""

import math
import time
from typing import Unpack

import numpy as np

from cpm_dask.sampling.adaptation import Adapted, adapt_target
from cpm_dask.sampling.pair import NeverMet, run_chains
from cpm_dask.sampling.smc import batch_size, run_sweeps, summarise
from cpm_dask.sampling.spec import Spec
from cpm_dask.sampling.streams import Purpose, stream
from cpm_dask.sampling.target import Target, require_target
from cpm_dask.sampling.trials import Report, Trial
from cpm_dask.sampling.tuning import Tuner
from cpm_dask.settings import Options, Settings


def run_trial(adapted: Adapted, trial: Trial) -> Report:
    """Run one trial. Its random numbers serve no counted pair."""
    spec, width = Spec(adapted, trial.plan), len(adapted.layout.names)
    values, estimates = [], []
    began = time.perf_counter()
    if trial.runs_pairs:
        for index in range(trial.size):
            try:
                pair = run_chains(spec, (Purpose.PILOT, trial.number, index))
            except NeverMet:
                values.append(math.inf)
            else:
                values.append(pair.meeting_time)
                estimates.append(pair.summary[:width])
    else:
        rng, size = stream(trial.plan.seed, Purpose.PILOT, trial.number), batch_size(spec, trial.size)
        while len(values) < trial.size:
            sweeps = run_sweeps(rng, spec, min(size, trial.size - len(values)))
            values.extend(sweeps.log_z)
            estimates.extend(summarise(rng, spec, sweeps.particles, sweeps.weights)[:, :width])
    seconds = time.perf_counter() - began
    return Report(np.array(values, dtype=float), np.array(estimates).reshape(-1, width), seconds)


def warm_up(target: Target, settings: Settings) -> None:
    """Compile, or load from the cache, what a run will call, by running a tiny one."""
    tiny = Settings(
        seed=0,
        method=settings.method,
        adapt_particles=16,
        adapt_ess=1e-9,
        adapt_correlation=1 - 1e-9,
    )
    adapted = adapt_target(target, tiny)
    plan = Tuner(tiny, adapted.outline).first_plan()
    plan = plan.but(particles=2, pimh_probability=settings.pimh_probability, max_steps=3)
    run_trial(adapted, Trial(plan.but(length=3), 0, 1, runs_pairs=True))


def adapt(model: Target, **settings: Unpack[Options]) -> Spec:
    """Adapt and tune in this process, exactly as a run with `pairs=` does on a cluster.

    Takes the settings of `estimate`. Give the spec to `run_pair`.
    """
    given = Settings.parse(settings)
    adapted = adapt_target(require_target(model), given)
    tuning = Tuner(given, adapted.outline).tune()
    reports: list[Report] | None = None
    while True:
        try:
            trials = tuning.send(reports)  # type: ignore[arg-type]
        except StopIteration as end:
            return Spec(adapted, end.value.plan)
        reports = [run_trial(adapted, trial) for trial in trials]
