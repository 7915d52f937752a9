import numpy as np
import pytest
from scipy import stats

import cpm_dask as cpm
from cpm_dask.analysis.records import COLUMN, HEADER
from cpm_dask.analysis.warnings import fewest_pairs
from tests import problems
from tests.local import codes, find_locally
from tests.statistical import TOLERANCE, reference
from tests.toys import ThreeStates


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("problem", [problems.normal, problems.two_modes, problems.mixture])
def test_a_healthy_run_shows_no_warning(problem, seed):
    estimates = find_locally(problem()[0], 12, seed=seed)
    assert estimates.warnings == []
    assert estimates.unbiased


@pytest.mark.parametrize("seed", range(4))
def test_a_sampler_too_weak_for_its_target_is_always_flagged(seed):
    model, _ = problems.regression(size=10, rows=40)
    weak = {"particles": 4, "adapt_particles": 64, "adapt_ess": 0.05, "adapt_correlation": 0.99}
    estimates = find_locally(
        model, 10, seed=seed, burn_in=1, length=10, lag=1, final_moves=0, reference="prior", **weak
    )
    (message,) = [c.message for c in estimates.warnings if c.code == "log_z_variable"]
    assert "not to be trusted" in message
    assert "Run it again with particles=" in message


def test_sweeps_that_agree_on_a_wrong_z_are_flagged():
    """Short random-walk steps towards a far-off mode: every sweep lags by about as much."""

    def log_likelihood(p):
        return -0.5 * ((p["x"] - 12) / 0.1) ** 2

    def move(rng, p, temperature):
        x = p["x"] + 0.1 * rng.standard_normal(len(p["x"]))
        rise = (
            temperature * (log_likelihood({"x": x}) - log_likelihood(p)) + (p["x"] ** 2 - x**2) / 2
        )
        return {"x": np.where(-rng.standard_exponential(len(x)) < rise, x, p["x"])}

    model = cpm.Model({"x": stats.norm()}, log_likelihood, move=move)
    settings = {"adapt_ess": 0.9, "adapt_correlation": 0.99, "adapt_particles": 200}
    estimates = find_locally(
        model, 4, seed=1, particles=200, burn_in=0, length=3, lag=1, **settings
    )
    truth = stats.norm(0, np.hypot(1, 0.1)).logpdf(12) + np.log(0.1 * np.sqrt(2 * np.pi))
    assert estimates.log_evidence.mean < truth - 5
    assert "particles_lagging" in codes(estimates)


def test_meetings_after_the_burn_in_are_flagged():
    settings = {"particles": 3, "pimh_probability": 0, "length": 10, "lag": 1}
    model = ThreeStates()
    assert "late_meetings" in codes(find_locally(model, 30, seed=1, burn_in=0, **settings))


def test_few_pairs_are_flagged_and_one_pair_has_no_error_bar():
    estimates = find_locally(problems.normal()[0], 1, seed=1)
    assert codes(estimates) == {"few_pairs"}
    assert estimates.to_json()["estimates"]["x"]["mcse"] is None


def test_a_long_table_needs_more_pairs():
    """With few degrees of freedom, some one of many error bars is far too short."""
    assert fewest_pairs(100) == 10
    noise = np.random.default_rng(1).standard_normal((fewest_pairs(1000), 200, 1000))

    def share_far_off(pairs):
        t = np.sqrt(len(pairs)) * pairs.mean(axis=0) / pairs.std(axis=0, ddof=1)
        return (np.abs(t).max(axis=1) > 6).mean()

    assert share_far_off(noise) < 0.1 < share_far_off(noise[:10])


def test_one_pair_dominating_the_variance_is_flagged():
    def tamper(index, record):
        record[HEADER] += index == 5

    assert codes(find_locally(problems.normal()[0], 20, tamper, seed=1)) == {"dominant_pair"}


def test_approximate_draws_withdraw_the_guarantee():
    def tamper(index, record):
        record[[COLUMN["draws"], COLUMN["approximate_draws"]]] = 100, 2

    estimates = find_locally(problems.normal()[0], 10, tamper, seed=1)
    assert not estimates.unbiased
    assert "20 of the model's 1,000" in estimates.warnings[0].message


def test_the_evidence_comes_with_an_honest_error():
    estimates = find_locally(problems.mixture()[0], 200, seed=1, particles=4, length=4)
    mean, error = estimates.log_evidence
    # Averaging log Z would be low by half its variance, which is many of these errors.
    assert estimates.log_z_spread**2 / 2 > 3 * TOLERANCE * error
    assert mean == pytest.approx(
        reference("mixture")["log_evidence"]["mean"], abs=TOLERANCE * error
    )
