"""What the statistical tests share: many pairs, and a tolerance in standard errors."""

import json
from pathlib import Path

import numpy as np

import cpm_dask as cpm

ROOT = Path(__file__).parent.parent
#: A right answer is this far off once in 16,000 comparisons.
TOLERANCE = 4.0


def reference(name):
    """The independently computed answers in tests/data."""
    return json.loads((ROOT / "tests" / "data" / f"{name}.json").read_text())


def run_pairs(model, count, **settings):
    spec = cpm.adapt(model, **settings)
    return [cpm.run_pair(spec, index) for index in range(count)]


def z_score(values, truth, truth_error=0.0):
    values = np.asarray(values, dtype=float)
    error = np.hypot(values.std(ddof=1) / np.sqrt(len(values)), truth_error)
    return (values.mean() - truth) / error


def assert_mean(values, truth, truth_error=0.0, label=""):
    z = z_score(values, truth, truth_error)
    assert abs(z) < TOLERANCE, f"{label}: {np.mean(values)} against {truth}, z = {z:.1f}"


def assert_estimates(pairs, truths):
    """`truths` maps a name to a number, or to a reference's {"mean": ..., "se": ...}."""
    for name, truth in truths.items():
        mean, error = (truth["mean"], truth["se"]) if isinstance(truth, dict) else (truth, 0.0)
        assert_mean([pair.estimate[name] for pair in pairs], mean, error, name)


def assert_evidence(pairs, log_truth, truth_error=0.0):
    ratios = np.exp([pair.log_evidence - log_truth for pair in pairs])
    assert_mean(ratios, 1.0, truth_error, "evidence / truth")
