"""The suite in PyMC, each likelihood written as ours is, and nutpie's NUTS on it."""

import time
from typing import NamedTuple

import arviz_stats.base
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

from tests.benchmarks.suite import hierarchies, nonlinear, regressions
from tests.benchmarks.suite.problem import by_row

diagnose = arviz_stats.base.array_stats


def normal(residuals, sigma):
    squares = pt.sum(residuals**2)
    pm.Potential("y", -0.5 * squares / sigma**2 - residuals.shape[0] * pt.log(sigma))


def regression(problem, design, y):
    b = pm.Normal("b", 0, regressions.PRIOR_SD, shape=design.shape[1])
    sigma = pm.HalfCauchy("sigma", regressions.NOISE_SCALE) if "sigma" in problem.means else 1.0
    normal(y - pt.dot(design, b), sigma)


def eight_schools(problem, y, s):
    mu, tau = pm.Normal("mu", 0, hierarchies.MU_SD), pm.HalfCauchy("tau", 5)
    normal((y - mu - tau * pm.Normal("z", shape=8)) / s, 1.0)


def intercepts(problem, y, group):
    mu, tau = pm.Normal("mu", 0, hierarchies.MU_SD), pm.HalfNormal("tau")
    if "centred" in problem.name:
        theta = pm.Normal("theta", mu, tau, shape=hierarchies.GROUPS)
    else:
        theta = mu + tau * pm.Normal("z", shape=hierarchies.GROUPS)
    normal(y - theta[group], pm.HalfNormal("sigma"))


def gp_pair(problem, y, bases):
    def process(part, centre, spread, start):  # From the prior's own scales, a chain sticks.
        basis, frequencies = bases[part]
        level = pm.StudentT(f"{part}_level", nu=3, mu=centre, sigma=spread, initval=start)
        scale = pm.HalfFlat(f"{part}_scale", initval=start / 3)
        pm.Potential(f"{part}_lomax", -4 * pt.log1p(scale / 100))
        length = pm.InverseGamma(f"{part}_length", 1.125, 0.0177, initval=0.1)
        sd = scale * (2 * np.pi * length**2) ** 0.25 * pt.exp(-0.25 * (length * frequencies) ** 2)
        return level + pt.dot(pm.Normal(f"{part}_z", shape=len(basis)) * sd, basis)

    mean, log_sd = process("mean", -13, 36, 30.0), process("noise", 0, 10, 3.0)
    pm.Potential("y", -pt.sum(0.5 * ((y - mean) * pt.exp(-log_sd)) ** 2 + log_sd))


def latent_gp(problem, distances, counts):
    length, scale = pm.Gamma("length", 25, 4), pm.HalfNormal("scale", 2)
    correlation = pt.exp(-0.5 * distances / length**2) + nonlinear.JITTER * np.eye(len(counts))
    f = scale * pt.dot(pt.linalg.cholesky(correlation), pm.Normal("z", shape=len(counts)))
    pm.Potential("y", pt.sum(f * counts - pt.exp(f)))


def ridges(problem):
    a, b = pm.Uniform("a", -10, 10, shape=5), pm.Uniform("b", -50, 50, shape=5)
    normal(pt.concatenate([a, (b - a**2) / 0.1]), 1.0)


def modes(problem, heights, centres, sds, prior_sd):
    size = centres.shape[1]
    if prior_sd is None:
        x = pm.Uniform("x", -10, 10, shape=size)
    else:
        x = pm.Normal("x", 0, prior_sd, shape=size)
    pm.Potential("y", pt.logsumexp(heights - 0.5 * pt.sum((x - centres) ** 2, axis=1) / sds**2))


def rare_event(problem):
    normal(pm.Normal("x", 0, np.sqrt(2))[None], np.sqrt(2))


def atom(problem):
    pm.Uniform("u")
    normal(pm.Normal("x", 1, np.sqrt(0.08))[None] - 1, np.sqrt(0.08))


def compiled(problem):
    """The problem's model for nutpie. The ODE has none."""
    by_data = {"design": regression, "group": intercepts, "centres": modes}
    by_name = {f.__name__: f for f in (eight_schools, gp_pair, latent_gp, ridges, rare_event, atom)}
    makers = [by_data[key] for key in problem.data if key in by_data]
    if not (maker := makers[0] if makers else by_name.get(problem.name)):
        return None
    with pm.Model() as model:
        maker(problem, **problem.data)
    return nutpie.compile_pymc_model(model)


def draws_of(trace, problem):
    """Each parameter's draws, with the chains on the first axis and the draws on the second."""
    blocks = dict.fromkeys(name.split("[")[0] for name in problem.parameters)
    return {name: trace.posterior[name].to_numpy() for name in blocks}


def over_draws(function, draws, **options):
    """An ArviZ diagnostic, by row."""
    axes = {"chain_axis": 0, "draw_axis": 1}
    return by_row(**{name: function(x, **axes, **options) for name, x in draws.items()})


class Speed(NamedTuple):
    adaptation: str
    #: The least effective draws for each core-second.
    rate: float
    warm_up_seconds: float
    divergences: int


def speed(model, problem, adaptation, budget, sampling_seconds=4.0, most=20_000):
    """What one chain on each core gives in `budget` seconds, from the start of such a chain.

    The warm-up is nutpie's default. The rate after it is measured for `sampling_seconds` of
    processor time, or `most` draws, and is taken to hold for the rest of the budget. Collecting the
    trace is not counted.
    """
    marks = []  # (processor seconds, draws after the warm-up)

    def mark(chains):
        (chain,) = chains
        marks.append((time.process_time() - began, chain.finished_draws + most - chain.total_draws))

    began = time.process_time()
    sampler = nutpie.sample(
        model, draws=most, chains=1, seed=1, adaptation=adaptation, blocking=False,
        save_warmup=False, progress_bar=False, progress_callback=mark, progress_rate=20,
    )  # fmt: skip
    while True:
        time.sleep(0.05)
        after = [(seconds, draws) for seconds, draws in marks if draws > 0]
        if not after and time.process_time() - began > budget:
            sampler.cancel()
            return Speed(adaptation, 0.0, np.inf, 0)
        if after:
            seconds, draws = after[-1]
            # The least of many effective sample sizes comes out too low from a short chain.
            is_enough = seconds - after[0][0] > sampling_seconds and draws >= 1500
            if is_enough or draws == most or seconds > budget:
                break
    trace = sampler.abort()
    (first_seconds, first), (last_seconds, last) = after[0], after[-1]
    each = (last_seconds - first_seconds) / (last - first)
    warm_up, draws = first_seconds - first * each, draws_of(trace, problem)
    effective = min(over_draws(diagnose.ess, draws, method="mean").values())
    rate = effective / (trace.posterior.sizes["draw"] * each) * max(0, 1 - warm_up / budget)
    return Speed(adaptation, rate, warm_up, int(trace.sample_stats["diverging"].sum()))
