"""Running the pilot's trials, and `adapt`, which does all the preparation in this process."""

import math
import time
from typing import Unpack

import numpy as np

from cpm_dask.errors import NeverMet
from cpm_dask.numerics.blas_threads import one_blas_thread
from cpm_dask.numerics.random_streams import Purpose, stream
from cpm_dask.sampling.adaptation.tempering import Adapted, adapt_target
from cpm_dask.sampling.adaptation.trials import Report, Trial
from cpm_dask.sampling.adaptation.tuning import Tuned, Tuner, advance
from cpm_dask.sampling.coupling.pair import run_chains
from cpm_dask.sampling.smc.sweep import batch_size, run_sweeps, summarise
from cpm_dask.sampling.spec import Spec
from cpm_dask.sampling.target import Target, require_target
from cpm_dask.settings import Options, Settings


def run_trial(adapted: Adapted, trial: Trial) -> Report:
    """Run one trial. Its random numbers serve no counted pair."""
    spec, width = Spec(adapted, trial.plan), len(adapted.layout.names)
    values, estimates, drift, final_seconds = [], [], 0.0, 0.0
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
        rng, size = (
            stream(trial.plan.seed, Purpose.PILOT, trial.number),
            batch_size(spec, trial.size),
        )
        while len(values) < trial.size:
            sweeps = run_sweeps(rng, spec, min(size, trial.size - len(values)))
            values.extend(sweeps.log_z)
            drift += sweeps.drift.sum() / trial.size
            arrived = time.perf_counter()
            estimates.extend(summarise(rng, spec, sweeps.particles, sweeps.weights)[:, :width])
            final_seconds += time.perf_counter() - arrived
    seconds = time.perf_counter() - began
    return Report(
        np.array(values, dtype=float),
        np.array(estimates).reshape(-1, width),
        seconds,
        drift,
        final_seconds,
    )


def adapt(model: Target, **settings: Unpack[Options]) -> Spec:
    """Adapt and tune in this process, exactly as a run with `pairs=` does on a cluster.

    Takes the settings of `estimate`. Give the spec to `run_pair`.
    """
    given = Settings.parse(settings)
    target = require_target(model)
    with one_blas_thread():
        adapted = adapt_target(target, given)
        tuning = Tuner(given, adapted.outline).tune()
        step = advance(tuning, None)
        while not isinstance(step, Tuned):
            step = advance(tuning, [run_trial(adapted, trial) for trial in step])
    return Spec(adapted, step.plan)
