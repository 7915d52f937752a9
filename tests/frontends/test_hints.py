"""`with_hints`: starting points, and slow models."""

import os
import time
import traceback

import numpy as np
import pytest
from scipy import stats

import cpm_dask as cpm
from tests.frontends.imported.answers import run

NEEDLE = np.array([3.0, -2.0, 1.0, 2.5, -3.0, 0.5])


def log_density(p):
    """Half of the mass is in a needle that no search could find."""
    wide = stats.norm.logpdf(p["x"]).sum(axis=1) + stats.lognorm.logpdf(p["s"], 1)
    narrow = stats.norm.logpdf(p["x"], NEEDLE, 1e-3).sum(axis=1)
    return np.logaddexp(wide, narrow + stats.lognorm.logpdf(p["s"], 1)) - np.log(2)


def log_ratio(p):
    return log_density(p) - stats.norm.logpdf(p["x"]).sum(axis=1) - stats.lognorm.logpdf(p["s"], 1)


def imported():
    start = {"x": np.zeros(6), "s": 1.0}
    return cpm.from_density(log_density, start, support={"s": "positive"}, normalised=True)


def written():
    return cpm.Model({"x": stats.norm(np.zeros(6)), "s": stats.lognorm(1)}, log_ratio)


@pytest.mark.slow
@pytest.mark.parametrize("make", [imported, written])
def test_a_start_leads_to_a_mode_that_the_search_would_miss(make, client):
    result = run(make().with_hints(starts={"x": NEEDLE + 1e-3}), client)
    rows, (evidence, error) = result.summary(), result.log_evidence
    assert result.trusted
    assert (np.abs(rows["mean"][:6] - NEEDLE / 2) < 4.5 * rows["mcse"][:6]).all()
    assert abs(evidence) < 4.5 * error


def test_a_start_is_placed_at_its_values_on_any_scale_and_the_model_is_left_as_it_was():
    model = imported()
    hinted = model.with_hints(starts=[{"s": 1e-8}, {"s": 1e7, "x": 1e4}])
    values = hinted.density.statistics(np.array(hinted.density.hints))
    np.testing.assert_allclose(values, [[0] * 6 + [1e-8], [1e4] * 6 + [1e7]], rtol=1e-4)
    assert model.density.hints == ()


def test_a_slow_model_is_given_an_allowance_of_few_calls():
    model = imported()
    assert model.with_hints(slow=True).defaults().adapt_calls < model.defaults().adapt_calls / 100


@pytest.mark.parametrize("make", [imported, written])
@pytest.mark.parametrize(
    ("hints", "words"),
    [
        ({"starts": {"y": 1}}, 'parameters are "x" and "s"'),
        ({"starts": {"x": [1, 2]}}, r"of shape \(6,\)"),
        ({"starts": {"s": -1}}, '"s" must lie strictly inside its support'),
        ({"starts": [1.0]}, "a list of dicts"),
        ({"slow": "no"}, "True or False"),
    ],
)
def test_a_bad_hint_is_refused(make, hints, words):
    with pytest.raises(cpm.InputError, match=words):
        make().with_hints(**hints)


@pytest.mark.slow
def test_a_slow_models_adaptation_has_every_worker_make_its_calls(client, tmp_path):
    here = os.getpid()

    def slow_density(p):
        if os.getpid() != here:
            time.sleep(0.002 * len(p["x"]))
            files = {os.path.basename(frame.filename) for frame in traceback.extract_stack()}
            if "jobs.py" in files and "adapt.py" not in files:
                (tmp_path / "helped").touch()  # It is a job that came from the adapting worker.
        return stats.norm.logpdf(p["x"], 3)

    result = run(cpm.from_density(slow_density, {"x": 0.0}).with_hints(slow=True), client)
    assert abs(result.summary().at["x", "mean"] - 3) < 4.5 * result.summary().at["x", "mcse"]
    assert (tmp_path / "helped").exists()
