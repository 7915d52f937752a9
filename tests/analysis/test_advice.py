"""A flagged run gets one piece of advice, and following it clears the run."""

import re

import numpy as np
import pytest
from scipy import stats

import cpm_dask as cpm
from tests import problems
from tests.local import find_locally
from tests.toys import ThreeStates

pytestmark = pytest.mark.slow
_ADVICE = re.compile(r"\. ((?:Run|Resume|Give|Write|Narrow|Declare|Make|Leave|Repara).*)$")


def advice(found):
    """The one sentence, of all the warnings, that says what to do."""
    (sentence,) = [m[1] for _, message in found.warnings if (m := _ADVICE.search(message))]
    return sentence


def settings_in(sentence):
    return {name: int(value) for name, value in re.findall(r"(\w+)=(\d+)", sentence)}


def test_more_pairs():
    model = problems.normal()[0]
    more = settings_in(advice(find_locally(model, 3, seed=1)))["pairs"]
    assert find_locally(model, more, seed=1).warnings == []


def test_more_particles():
    model, _ = problems.regression(size=3, rows=20, prior_sd=3)
    weak = {"seed": 1, "particles": 3, "burn_in": 1, "length": 10, "lag": 1, "reference": "prior"}
    sentence = advice(find_locally(model, 24, **weak))
    assert find_locally(model, 24, **weak | settings_in(sentence)).warnings == []


def test_a_longer_burn_in():
    late = {"seed": 1, "particles": 3, "pimh_probability": 0, "length": 10, "lag": 1, "burn_in": 0}
    sentence = advice(find_locally(ThreeStates(), 30, **late))
    assert find_locally(ThreeStates(), 30, **late | settings_in(sentence)).warnings == []


def comb(teeth):
    prior = {"x": stats.uniform(0.5, teeth), "y": stats.norm()}
    return cpm.Model(prior, lambda p: 300 * np.cos(2 * np.pi * p["x"]))


def test_narrower_priors():
    brief = {"seed": 1, "particles": 64, "burn_in": 1, "length": 2, "lag": 1}
    assert "Narrow the priors" in advice(found := find_locally(comb(200), 2, **brief))
    assert 'modes in "x"' in found.warnings[0].message
    assert find_locally(comb(12), 12, seed=1).warnings == []


def bare(log_density, **options):
    return cpm.from_density(lambda p: log_density(p["x"]), {"x": 1.0}, **options)


def with_statistic(function):
    return cpm.Model({"x": stats.norm()}, lambda p: p["x"], {"f": lambda p: function(p["x"])})


def spike_and_slab(has_indicator):
    """Eight coefficients, of which the data fix four, and leave four at zero."""
    y = np.repeat([0.0, 1.5], 4)

    def log_likelihood(p):
        return -0.5 * np.square((y - p["b"] * p.get("on", 1)) / 0.2).sum(axis=1)

    def sample(rng, n):
        return {"b": rng.standard_normal((n, 8)) * (rng.random((n, 8)) < 0.5)}

    prior = cpm.Prior(sample, lambda p: -0.5 * np.square(p["b"]).sum(axis=1))
    if has_indicator:
        prior = {"b": stats.norm(np.zeros(8)), "on": stats.bernoulli(np.full(8, 0.5))}
    return cpm.Model(prior, log_likelihood)


def hierarchy(is_centred, groups=30):
    """Its scale may well be near zero, and it has no gradient."""
    y = np.random.default_rng(1).standard_normal(groups)

    def sample(rng, n):
        tau = rng.exponential(size=n)
        return {"tau": tau, "u": rng.normal(0, tau[:, None], (n, groups))}

    def log_density(p):
        return -p["tau"] - groups * np.log(p["tau"]) - np.square(p["u"]).sum(1) / p["tau"] ** 2 / 2

    def log_likelihood(p):
        return -0.5 * np.square(y - p["u"] * (1 if is_centred else p["tau"][:, None])).sum(axis=1)

    if is_centred:
        return cpm.Model(cpm.Prior(sample, log_density, {"tau": "positive"}), log_likelihood)
    return cpm.Model({"tau": stats.expon(), "u": stats.norm(np.zeros(groups))}, log_likelihood)


CHANGES = {
    "undefined": (
        lambda: bare(lambda x: -np.sqrt(x) - x),
        "x = -.*Declare the parameter's support",
        lambda: bare(lambda x: -np.sqrt(x) - x, support={"x": "positive"}),
    ),
    "a heavy tail": (
        lambda: with_statistic(lambda x: np.exp(x**2)),
        '"f".*estimate its logarithm',
        lambda: with_statistic(np.square),
    ),
    "a point mass": (
        lambda: spike_and_slab(False),
        '"b.*a parameter of its own',
        lambda: spike_and_slab(True),
    ),
    "a neck": (lambda: hierarchy(True), '"tau".*non-centred', lambda: hierarchy(False)),
    "mass beyond floating point": (
        lambda: bare(lambda x: -0.998 * np.log(x) - x, support={"x": "positive"}),
        '"x".*Give it a prior',
        lambda: bare(lambda x: -0.5 * np.log(x) - x, support={"x": "positive"}),
    ),
}


@pytest.mark.parametrize("case", CHANGES)
def test_a_change_to_the_model(case):
    flagged, words, mended = CHANGES[case]
    found = find_locally(flagged(), 12, seed=1)
    (message,) = [message for _, message in found.warnings if message.endswith(advice(found))]
    assert re.search(words, message), message
    assert find_locally(mended(), 12, seed=1).warnings == []
