"""Long runs keep the one promise: with tiny sweeps, a bad q and a few transitions, no bias."""

import itertools
import pickle
from functools import cache

import numpy as np
import pytest
from scipy import stats

import cpm_dask as cpm
from cpm_dask.coupling.long_runs import LongRuns
from cpm_dask.moves.runs import Kernel
from cpm_dask.numerics.cancellation import Cancelled, Watch, watching
from cpm_dask.numerics.seeds import Purpose
from cpm_dask.smc.summaries import fit_statistics
from tests.adaptation import test_fitted_path as misfitted
from tests.statistical import assert_estimates, assert_evidence, assert_mean, z_score

EVERY_KIND = np.full(11, 1 / 11)
#: A problem, the shifts of q's components, the step of NUTS, and the chances of Metropolis steps.
KERNELS = {
    "nuts": (misfitted.with_gradient, (1.2,), 0.3, None),
    "nuts in two components": (misfitted.with_gradient, (1.6, 0.8), 0.3, EVERY_KIND),
    "metropolis": (misfitted.poisson_rate, (1.2,), 0.0, EVERY_KIND),
    "nuts and a count": (misfitted.discrete_with_gradient, (1.2,), 0.3, EVERY_KIND),
}


@cache
def crude(kernel, transitions, runs=2):
    """Sweeps of two particles straight from q, and trees of at most three leaps."""
    problem, shifts, step, chances = KERNELS[kernel]
    spec, mean, log_evidence = misfitted.adapted(problem, shifts)
    fitted = spec.reference
    fitted = fitted._replace(kernel=Kernel(fitted.reference, fitted.floor, step, chances, depth=2))
    spec = misfitted.replace(spec, reference=fitted, proposals=(None,))
    spec = spec.with_target(spec.target._model).but(
        temperatures=(), steps=(), particles=2, runs=runs, length=transitions - 1, pool_size=1,
        max_steps=10_000, points=8,
    )  # fmt: skip
    return spec, mean, log_evidence


@pytest.mark.parametrize(
    ("kernel", "transitions", "count"),
    [
        ("nuts", 1, 1500),
        *(
            pytest.param(kernel, transitions, 3000, marks=pytest.mark.slow)
            for kernel, transitions in zip(KERNELS, (3, 1, 2, 1), strict=True)
        ),
    ],
)
def test_no_bias_where_the_runs_alone_are_far_off(kernel, transitions, count):
    spec, mean, log_evidence = crude(kernel, transitions)
    pairs = misfitted.run(spec, count)
    assert_estimates(pairs, {"x": mean})
    assert_evidence(pairs, log_evidence)
    assert_mean([pair.points[:, 0] @ pair.points[:, 1] for pair in pairs], mean)
    np.testing.assert_allclose([pair.points[:, 0].sum() for pair in pairs], 1)
    masses = [pair.summary[pair.statistics.cells].sum() for pair in pairs]
    np.testing.assert_allclose(masses, len(spec.statistics.names))  # A histogram for each.

    rng = np.random.default_rng(1)
    starts = spec.target.draw_prior(rng, 4000)
    starts = starts[starts[:, 0] > -np.inf]
    alone = spec.target.run(rng, starts, transitions, np.empty(0, int)).particles
    assert abs(z_score(alone[:, :, 2].mean(axis=0), mean)) > 8


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_twin_draws_towards_its_leader(kernel):
    spec, rng = crude(kernel, 1)[0], np.random.default_rng(1)
    starts = spec.posterior_draws[:64]
    ends = spec.target.run(rng, starts, 60, np.arange(32)).particles[-1, :, 2]
    apart = np.abs(ends[:32] - ends[32:])
    assert np.median(apart) < 0.05 * np.median(np.abs(ends[:32] - ends[:31:-1]))


@pytest.mark.parametrize("kernel", ["nuts", "nuts and a count"])
def test_a_pair_that_is_paused_anywhere_ends_in_the_same_bits(kernel):
    spec = crude(kernel, 3)[0]
    for index in range(4):
        progress = None
        for pauses in itertools.count():
            runs, patience = LongRuns(spec, (Purpose.PAIR, index), progress), itertools.count()
            try:
                with watching(Watch(lambda: next(patience) > pauses)):  # noqa: B023
                    while not runs.is_done:
                        runs.advance()
                break
            except Cancelled:
                progress = pickle.loads(pickle.dumps(runs.progress))
        pair, whole = runs.finish(), cpm.run_pair(spec, index)
        assert pauses > 2
        for part in ("summary", "trace", "points", "trend"):
            np.testing.assert_array_equal(getattr(pair, part), getattr(whole, part))


def bent(size=55):
    """More curved pairs than q has parents: a is standard normal, and b is normal about a² / 3."""

    def log_likelihood(p):
        return (np.log(3) + p["b"] ** 2 / 18 - (p["b"] - p["a"] ** 2 / 3) ** 2 / 2).sum(axis=1)

    def gradient(p):
        gap = p["b"] - p["a"] ** 2 / 3
        return {"a": 2 * gap * p["a"] / 3, "b": p["b"] / 9 - gap}

    prior = {"a": stats.norm(np.zeros(size)), "b": stats.norm(np.zeros(size), 3)}
    return cpm.Model(prior, log_likelihood, gradient=gradient)


@pytest.mark.slow
def test_with_no_settings_a_run_on_workers_is_right_and_has_the_bits_of_one_process(
    client, tmp_path
):
    model, options = bent(), {"client": client, "progress": False}
    cpm.estimate(model, pairs=20, seed=1, store=tmp_path / "run", **options)
    result = cpm.resume(tmp_path / "run", pairs=32, **options)
    assert result.settings["runs"] > 1
    assert result.trusted
    assert result.unbiased == (result.meeting_times().max() < result.settings["max_steps"])
    assert "runs" in result.to_dict()["grounds"]
    assert "forget their start" in repr(result)
    spec = cpm.adapt(model, seed=1)
    assert result.pair_estimates().loc[25].to_dict() == cpm.run_pair(spec, 25).estimate
    assert cpm.load(tmp_path / "run").to_dict() == result.to_dict()

    assert_mean(result.pair_estimates().iloc[:, 55:].mean(axis=1), 1 / 3)
    assert result.summary()["sd"][55:].mean() == pytest.approx(np.sqrt(11 / 9), rel=0.01)
    np.testing.assert_allclose(result.credible_intervals()[:55].mean(), [-1.96, 0, 1.96], atol=0.03)
    (row,) = result.expect({"fourth": lambda p: (p["a"] ** 4).mean(axis=1)}).itertuples()
    assert abs(row.mean - 3) < 4 * row.mcse
    assert stats.kstest(result.draws(400)["a"][:, 0], stats.norm.cdf).pvalue > 1e-4
    np.testing.assert_allclose(result.reestimate()["mean"], result.summary()["mean"])
    assert len(result.reestimate(burn_in=0, length=3)) == len(result.autocorrelation_time()) == 110
    result.report(tmp_path / "report.html")
    assert "forget their start" in (tmp_path / "report.html").read_text()


def test_var_names_change_no_estimate_and_no_point():
    spec = crude("nuts and a count", 3)[0]
    names, values = spec.target.names, spec.target.statistics(spec.posterior_draws)
    whole, part = (
        cpm.run_pair(misfitted.replace(spec, statistics=fit_statistics(names, values, chosen)), 0)
        for chosen in (None, names[1:])
    )
    assert part.estimate == pytest.approx({name: whole.estimate[name] for name in names[1:]})
    np.testing.assert_array_equal(part.points, whole.points)
