"""Posteriors of different kinds on which a run should be healthy."""

import numpy as np
import pandas as pd
from scipy import stats

import cpm_dask as cpm
from tests import problems
from tests.benchmarks import suite
from tests.benchmarks.suite.problem import Problem, by_row, normal_log_density, problem
from tests.statistical import ROOT, reference


def from_reference(source, model, name=None):
    answers, name = reference(source), name or source
    rows, evidence = answers["estimates"], answers.get("log_evidence", {"mean": np.nan, "se": 0})
    errors = {row: entry["se"] for row, entry in rows.items()}
    means = problems.means(answers)
    return Problem(name, model, None, None, {}, means, {}, evidence["mean"], errors, evidence["se"])


def mixture():
    return from_reference("mixture", problems.mixture()[0])


def centred_schools():
    """A funnel whose neck reaches 0."""
    return from_reference(
        "eight_schools", problems.eight_schools(centred=True)[0], "centred_schools"
    )


def horseshoe():
    table = pd.read_csv(ROOT / "examples/data/horseshoe.csv")
    return from_reference("horseshoe", cpm.models.Horseshoe(table, transform="none"))


def constrained():
    """A positive, a bounded, a simplex, an ordered and a whole-numbered parameter."""
    model, means = problems.constrained()
    return Problem("constrained", model, None, None, {}, means, {}, np.nan)


def skewed():
    """Three Poisson rates, with counts of 0, 1 and 12."""
    counts = np.array([0, 1, 12])

    def log_likelihood(p):
        return np.log(p["rate"]) @ counts - p["rate"].sum(axis=1) - np.log(479001600)

    truth = {
        "means": by_row(rate=(counts + 1) / 2),
        "sds": by_row(rate=np.sqrt(counts + 1) / 2),
        "log_evidence": -np.log(2) * (counts + 1).sum(),
    }
    return problem("skewed", {"rate": stats.expon(np.zeros(3))}, log_likelihood, truth)


def thousand_statistics():
    """A normal posterior in 10 dimensions, and the cosines of 990 projections of it."""
    directions = np.random.default_rng(1).standard_normal((10, 990)) / 3
    waves = np.exp(-np.square(directions).sum(axis=0) / 2)
    truth = {
        "means": by_row(x=np.zeros(10), wave=waves),
        "sds": {},
        "log_evidence": 10 * normal_log_density(0, 0, 2),
    }
    return problem(
        "thousand_statistics",
        {"x": stats.norm(np.zeros(10), np.sqrt(2))},
        lambda p: normal_log_density(p["x"], 0, np.sqrt(2)).sum(axis=1),
        truth,
        statistics={"wave": lambda p: np.cos(p["x"] @ directions)},
    )


_FROM_THE_SUITE = (
    "regression_5", "regression_100", "eight_schools", "intercepts", "latent_gp", "ode", "ridges",
    "two_modes", "many_modes",
)  # fmt: skip
TARGETS = {name: suite.PROBLEMS[name] for name in _FROM_THE_SUITE}
_OTHERS = (centred_schools, skewed, constrained, mixture, horseshoe, thousand_statistics)
TARGETS |= {make.__name__: make for make in _OTHERS}
