"""Long runs are trusted if the weights are tame or the runs forget their start, and not else."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats

import cpm_dask as cpm
from cpm_dask.adaptation.rounds import witness
from cpm_dask.budget import Budget
from cpm_dask.moves.nuts import HALVINGS
from cpm_dask.moves.runs import Kernel
from cpm_dask.reference.linear import Linear
from cpm_dask.reference.mixture import Component, Reference
from cpm_dask.settings import Settings
from tests.coupling.test_long_runs import bent
from tests.local import LocalPairs, codes


@cache
def planned():
    spec = cpm.adapt(bent(), seed=1)
    assert spec.schedule.runs
    # The planned bridge is so lean that its weights vouch in only three runs of four. More
    # temperatures lighten their tail, where more particles do not.
    return spec.refined().refined().but(particles=2 * spec.schedule.particles, max_steps=1000)


def judged(spec, count=20):
    return LocalPairs(spec, Settings.parse({}), count).conclude()[1]


def with_fit(spec, **changes):
    changed = replace(spec, reference=spec.reference._replace(**changes))
    return changed.with_target(spec.target._model)


def with_step(spec, step, depth=10):
    return with_fit(spec, kernel=spec.reference.kernel._replace(step=step, depth=depth))


def test_both_grounds_hold_on_a_sound_run_and_it_has_its_evidence():
    found = judged(planned())
    assert found.trusted
    assert found.grounds == ("weights", "runs")
    assert abs(found.log_evidence.mean) < 4 * found.log_evidence.mcse


@pytest.mark.slow
def test_without_the_correction_the_runs_alone_vouch_and_there_is_no_evidence():
    found = judged(planned().but(is_corrected=False))
    assert (found.trusted, found.unbiased, found.grounds) == (True, False, ("runs",))
    assert "tame the weights" in found.no_evidence
    assert np.isnan(found.log_evidence.mean)
    assert "not removed exactly" in found.notices[0]


def test_a_pair_whose_chains_are_slow_to_meet_gives_up_its_correction_and_the_run_says_so():
    spec = planned().but(temperatures=(), steps=(), particles=2, max_steps=9)
    pairs = LocalPairs(spec, Settings.parse({}), 20)
    found = pairs.conclude()[1]
    assert 0 < sum(pair.gave_up for pair in pairs.pairs) < 20
    assert max(pair.meeting_time for pair in pairs.pairs) == 9
    assert not found.unbiased
    assert "weights" not in found.grounds
    assert "not removed exactly" in found.notices[0]


def test_runs_that_stay_at_their_start_are_flagged_unless_the_weights_vouch():
    stuck = with_step(planned(), 0.01, depth=1)
    assert judged(stuck.but(needs_mixing=False)).grounds == ("weights",)
    for changes in ({"needs_mixing": True}, {"is_corrected": False}):
        found = judged(stuck.but(**changes))
        assert "runs_not_mixed" in codes(found)
        assert not found.grounds


def test_runs_that_all_drift_one_way_are_flagged():
    spec = with_step(planned(), 0.05, depth=2).but(is_corrected=False)
    starts = spec.target._density.rows(np.repeat([[0.0, 9.0]], 55, axis=1))
    found = judged(replace(spec, posterior_draws=starts))
    assert "runs_not_mixed" in codes(found)


def test_divergences_are_counted_and_flagged():
    found = judged(with_step(planned(), 8.0 * 2**HALVINGS))
    assert "divergences" in codes(found)
    assert found.long_runs["divergences"] > 100
    assert found.no_evidence


@pytest.mark.slow
def test_divergences_are_placed_in_the_neck_that_causes_them():
    def scales(x):
        return np.exp(-5 * np.clip(x[:, :1] - 0.5, 0, 3) * (np.arange(24) == 0))

    def log_density(p):
        x = p["x"]
        return -(x[:, 0] ** 2) / 2 + stats.norm.logpdf(x[:, 1:], 0, scales(x)).sum(axis=1)

    def gradient(p):
        x, step = p["x"], 1e-6 * np.eye(25)[0]
        slopes = np.hstack([x[:, :1], -x[:, 1:] / scales(x) ** 2])
        slopes[:, 0] = (log_density({"x": x + step}) - log_density({"x": x - step})) / 2e-6
        return {"x": slopes}

    model = cpm.Model({"x": stats.norm(np.zeros(25), 10)}, log_density, gradient=gradient)
    spec = cpm.adapt(model, seed=1)
    plain = Component(Linear(np.zeros(25), np.ones(25), np.empty((0, 25)), np.empty(0)))
    spec = with_fit(spec, kernel=Kernel(Reference(np.ones(1), (plain,)), -np.inf, 0.3))
    found = judged(spec.but(runs=8, final_steps=12, burn_in=1, length=8, is_corrected=False))
    assert 'where "x[0]" is near' in dict(found.warnings)["divergences"]


@pytest.mark.parametrize(("narrowing", "is_caught"), [(1.0, False), (0.4, True)])
def test_the_witness_catches_a_reference_whose_tails_are_light(narrowing, is_caught):
    model = cpm.Model(
        {"x": stats.norm(np.zeros(3))},
        lambda p: -np.square(p["x"] - 1).sum(axis=1) / 2,
        gradient=lambda p: {"x": 1 - p["x"]},
    )
    spec, rng, budget = cpm.adapt(model, seed=1), np.random.default_rng(1), Budget.local(4_000_000)
    budget.executor._target = model
    light = spec.reference.reference.main._replace(heavy_share=1e-12)
    reference = Reference(np.ones(1), (light,)).widened(narrowing, everywhere=True)
    fitted, log_evidence = spec.reference._replace(reference=reference), -3 * (np.log(2) / 2 + 0.25)
    with np.errstate(all="ignore"):
        chains = witness.call_witness(rng, model.density, fitted, spec.posterior_draws, 1, budget)
        assert not chains.divergences
        for seen, expected in [(chains, is_caught), (chains._replace(divergences=1e-3), True)]:
            found = witness.reaches_further(model.density, fitted, seen, log_evidence, budget)
            assert found == expected
