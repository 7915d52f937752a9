"""Where NUTS cannot go: the traps of modes and latents, and PyMC's own compound step."""

import logging
import time
from types import SimpleNamespace

import numpy as np

import cpm_dask as cpm
from tests.benchmarks import comparison, report
from tests.benchmarks.calibration import tables
from tests.benchmarks.suite import latent_counts
from tests.benchmarks.suite.problem import imported

_DRAWS = 3000


def traps(options):
    """Each run is on one core, with the whole budget."""
    tables.hard(SimpleNamespace(**vars(options), budget=options.seconds, processes=None))


def compound_rate(model, seed):
    """The least effective draws for each core-second, with no charge for tuning or compiling."""
    import arviz as az
    import pymc as pm

    logging.getLogger("pymc").setLevel(logging.ERROR)
    clock, start = [], {"z": np.ones(150, int)} if "z" in model.named_vars else None
    draws = pm.sample(
        _DRAWS, tune=1000, chains=1, model=model, random_seed=seed, initvals=start,
        progressbar=False, compute_convergence_checks=False,
        callback=lambda **_: clock.append(time.process_time()),
    )  # fmt: skip
    effective = az.ess(draws, method="mean")
    least = min(np.nanmin(effective[variable.name]) for variable in model.free_RVs)
    return float(least / (clock[-1] - clock[-_DRAWS]))


def compound(options):
    report.heading(
        f"Beside PyMC's compound step: {options.seconds:g} s on {comparison.WORKERS} workers",
        "Model", "Latents", "Warnings", "Largest z", "Each core-second", "PyMC", "Ratio",
    )  # fmt: skip
    for make in (latent_counts.occupancy_in_pymc, latent_counts.abundance_in_pymc):
        (model, truth), name = make(), make.__name__.removesuffix("_in_pymc")
        peer = options.saved.get(f"PyMC on {name}", lambda m=model: compound_rate(m, options.seed))
        problem = imported(name, cpm.from_pymc(model), truth)
        found, _, _ = comparison.run(problem.model, options.seconds, options.seed)
        rows = found["estimates"]
        varying = (row for row, sd in problem.sds.items() if sd > 1e-6)
        rate = min((problem.sds[row] / rows[row]["mcse"]) ** 2 for row in varying)
        rate /= comparison.WORKERS * options.seconds
        z = max(map(abs, [*problem.z_scores(found).values(), problem.evidence_z_score(found)]))
        count = len(problem.model.density.bounds)
        report.row(name, count, report.codes(found), f"{z:.1f}", rate, peer, rate / peer)
