"""A posterior with an answer that is known another way."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import cpm_dask as cpm
from cpm_dask.smc.statistics import element_names

ANSWERS = Path(__file__).parent / "answers"
LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2


@dataclass(frozen=True)
class Problem:
    """`means`, `sds` and `errors` go by the rows of a result. An exact answer has no error."""

    name: str
    model: cpm.Model
    #: What the model was made from, for other libraries.
    prior: object
    log_likelihood: object
    data: dict
    means: dict
    sds: dict
    log_evidence: float
    errors: dict = field(default_factory=dict)
    log_evidence_error: float = 0.0
    #: The function of each row that is not a parameter.
    statistics: dict = field(default_factory=dict)
    #: What a trap passes to `estimate`. The other problems have no settings.
    settings: dict = field(default_factory=dict)
    #: True 95% credible intervals, where they are the point.
    intervals: dict = field(default_factory=dict)
    #: The rows that must be marked, for they have no mean or no variance.
    without_mean: tuple = ()

    @property
    def parameters(self):
        return [name for name in self.means if name not in self.statistics]

    def z_scores(self, answer):
        """Each mean's distance from the truth, in standard errors, from `Result.to_dict()`."""
        rows = answer["estimates"]
        return {
            name: z_score(rows[name], truth, self.errors.get(name, 0.0))
            for name, truth in self.means.items()
        }

    def evidence_z_score(self, answer):
        return z_score(answer["log_evidence"], self.log_evidence, self.log_evidence_error)

    def effective_draws(self, answer):
        """The least posterior variance / mcse², over the parameters."""
        rows = answer["estimates"]
        errors = np.array([rows[name]["mcse"] for name in self.parameters], dtype=float)
        return float(np.min(([self.sds[name] for name in self.parameters] / errors) ** 2))


def z_score(row, truth, truth_error):
    if not row or row["mean"] is None or row["mcse"] is None:
        return np.nan
    # Closed forms are good to rounding only, which matters where an estimate is exact.
    error = np.hypot(row["mcse"], truth_error) + 1e-12 * abs(truth) + 1e-300
    return float((row["mean"] - truth) / error)


def problem(name, prior, log_likelihood, truth, data=None, statistics=None, **options):
    """`truth` holds the fields of the answer; `options` are the model's."""
    model = cpm.Model(prior, log_likelihood, statistics, **options)
    return Problem(
        name, model, prior, log_likelihood, data or {}, statistics=statistics or {}, **truth
    )


def imported(name, model, truth):
    return Problem(name, model, None, None, {}, **truth)


def by_row(**blocks):
    """`b=[1, 2], s=3` as {"b[0]": 1, "b[1]": 2, "s": 3}."""
    return {
        label: float(value)
        for name, values in blocks.items()
        for label, value in zip(
            element_names(name, np.shape(values)), np.ravel(values), strict=True
        )
    }


def mixed(log_masses, **blocks):
    """The answer for a mixture, or a quadrature, whose masses sum to the evidence.

    Each block is its conditional (means, variances), with the components on the first axis.
    """
    log_evidence = np.logaddexp.reduce(log_masses)
    weights = np.exp(log_masses - log_evidence)
    means = {name: weights @ mean for name, (mean, _) in blocks.items()}
    sds = {
        name: np.sqrt(weights @ (variance + (mean - means[name]) ** 2))
        for name, (mean, variance) in blocks.items()
    }
    return {"means": by_row(**means), "sds": by_row(**sds), "log_evidence": float(log_evidence)}


def stored(name):
    """An answer that `python -m tests.benchmarks.long_runs` has written."""
    answer = json.loads((ANSWERS / f"{name}.json").read_text())
    return {key: value for key, value in answer.items() if key != "method"}


def normal_log_density(x, mean, sd):
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd) - LOG_ROOT_TWO_PI
