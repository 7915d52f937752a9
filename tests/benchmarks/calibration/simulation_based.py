"""Simulation-based calibration (Talts and others, 2018): `make sbc`.

Draw parameters from the prior, and data from those. If the posteriors are right, the share of each
that lies below its true parameter is uniform over the data sets. Every fit counts, flagged or not.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pymc as pm
from scipy import special, stats

import cpm_dask as cpm
from tests.benchmarks import report

_ESS, _DRAWS = 400, 1000
#: The chance that right posteriors fail, over all parameters.
_FALSE_ALARM = 0.001


def zero_inflated_counts(rng):
    x, truth = rng.normal(size=60), {"a": rng.normal(1, 0.5), "b": rng.normal(0, 0.5)}
    truth["psi"] = rng.beta(4, 2)
    counts = rng.poisson(np.exp(truth["a"] + truth["b"] * x))
    return truth, {"x": x, "y": counts * (rng.random(60) < truth["psi"])}


def zero_inflated_counts_model(x, y):
    rate = pm.math.exp(pm.Normal("a", 1, 0.5) + pm.Normal("b", 0, 0.5) * x)
    pm.ZeroInflatedPoisson("seen", pm.Beta("psi", 4, 2), rate, observed=y)


def multilevel_logistic(rng):
    x, group, tau = rng.normal(size=60), np.arange(60) % 6, abs(rng.normal())
    truth = {"a": rng.normal(), "b": rng.normal(), "tau": tau, "effect": rng.normal(0, tau, 6)}
    chances = special.expit(truth["a"] + truth["b"] * x + truth["effect"][group])
    return truth, {"x": x, "group": group, "y": rng.binomial(1, chances)}


def multilevel_logistic_model(x, group, y):
    effect = pm.Normal("effect", 0, pm.HalfNormal("tau"), shape=6)
    pm.Bernoulli("seen", logit_p=pm.Normal("a") + pm.Normal("b") * x + effect[group], observed=y)


def censored_survival(rng):
    x, truth = rng.normal(size=40), {"a": rng.normal(0, 0.5), "b": rng.normal(0, 0.5)}
    truth["shape"] = rng.lognormal(0, 0.4)
    times = np.exp(truth["a"] + truth["b"] * x) * rng.weibull(truth["shape"], 40)
    return truth, {"x": x, "y": np.minimum(times, 2.0)}


def censored_survival_model(x, y):
    scale = pm.math.exp(pm.Normal("a", 0, 0.5) + pm.Normal("b", 0, 0.5) * x)
    law = pm.Weibull.dist(pm.LogNormal("shape", 0, 0.4), scale)
    pm.Censored("seen", law, lower=None, upper=2.0, observed=y)


MODELS = {
    "Zero-inflated counts": (zero_inflated_counts, zero_inflated_counts_model),
    "Multilevel logistic": (multilevel_logistic, multilevel_logistic_model),
    "Censored survival": (censored_survival, censored_survival_model),
}


def shares_below(name, count, seed, **options):
    """The results; and by data set and parameter, the posterior's share below the truth."""
    (simulate, build), rng = MODELS[name], np.random.default_rng(seed)
    truths, sets = zip(*(simulate(rng) for _ in range(count)), strict=True)
    with pm.Model() as source:
        build(**{key: pm.Data(key, value) for key, value in sets[0].items()})
    model = cpm.from_pymc(source)
    with warnings.catch_warnings(action="ignore", category=cpm.TrustWarning):
        models = {number: model.with_data(**data) for number, data in enumerate(sets)}
        results = cpm.estimate(models, ess=_ESS, seed=seed, **options)
        draws = (result.draws(_DRAWS) for result in results.values())
        shares = [
            np.hstack([(own[key].values < value).mean(axis=0) for key, value in truth.items()])
            for own, truth in zip(draws, truths, strict=True)
        ]
    return results, np.array(shares)


def draw(found, path):
    from matplotlib.figure import Figure

    figure, grid = Figure((10, 3.2), layout="constrained"), np.linspace(0, 1, 201)
    panels = figure.subplots(1, len(found), sharey=True, squeeze=False)[0]
    for panel, (name, shares) in zip(panels, found.items(), strict=True):
        limit = stats.kstwo(len(shares)).isf(0.05)
        panel.axhspan(-limit, limit, color="#e6ebf1")
        panel.plot(grid, (shares <= grid[:, None, None]).mean(axis=1) - grid[:, None], lw=1)
        panel.set(
            title=name, xlabel="Posterior share below the truth", ylim=(-2 * limit, 2 * limit)
        )
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("Empirical CDF less the uniform")
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--figure", default="build/sbc.png")
    options, found, chances = parser.parse_args(), {}, []
    report.heading(
        f"Simulation-based calibration: {options.data_sets} data sets, at ess={_ESS}", "Model",
        "Parameters", "Flagged", "Truth in the 90% credible interval", "Least p-value",
    )  # fmt: skip
    for name in MODELS:
        results, shares = shares_below(name, options.data_sets, options.seed)
        found[name], own = shares, stats.kstest(shares, "uniform").pvalue
        inside = f"{(np.abs(shares - 0.5) < 0.45).mean():.1%}"
        report.row(name, shares.shape[1], len(results.doubtful), inside, own.min())
        chances.extend(own)
        draw(found, options.figure)
    if min(chances) < _FALSE_ALARM / len(chances):
        sys.exit("A parameter is not calibrated.")


if __name__ == "__main__":
    main()
