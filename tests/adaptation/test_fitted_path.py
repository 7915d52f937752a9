"""The one promise on the fitted path: with a poor reference and a few particles, still no bias."""

import itertools
import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import special, stats

import cpm_dask as cpm
from cpm_dask.coupling.pair import Chains
from cpm_dask.coupling.particle_mcmc import ParticleKernel
from cpm_dask.numerics.cancellation import Cancelled, Watch, watching
from cpm_dask.numerics.seeds import Purpose
from cpm_dask.reference.mixture import Reference
from cpm_dask.smc.sweep import run_sweeps, summarise
from tests.statistical import assert_estimates, assert_evidence, assert_mean, z_score

CRUDE = {"seed": 1, "particles": 3, "burn_in": 0, "length": 0, "lag": 1, "adapt_particles": 256}


class Misfitted(cpm.Model):
    """Its reference is off centre, and its floor screens much of the posterior."""

    def improve_reference(self, rng, state, *, is_required):
        fit = super().improve_reference(rng, state, is_required=is_required)
        if (fitted := fit.reference) is None:
            return fit
        main = fitted.reference.components[0]
        points = main.forward(*main.sample_white(rng, 1000))[0]
        floor = np.quantile(self.density.prior(points)[1], 0.4)
        axis = np.eye(main.size)[:1]
        components = tuple(
            main._replace(linear=main.linear._replace(centre=main.linear.forward(-shift * axis)[0]))
            for shift in self.shifts
        )
        weights = np.arange(len(components), 0, -1.0)
        reference = Reference(weights / weights.sum(), components)
        return fit._replace(
            reference=fitted._replace(reference=reference, floor=floor, efficiency=0)
        )


def poisson_rate(**options):
    """A gamma(2) prior and 7 events in time 3."""
    model = Misfitted({"x": stats.gamma(2)}, lambda p: 7 * np.log(p["x"]) - 3 * p["x"], **options)
    return model, 9 / 4, special.gammaln(9) - 9 * np.log(4)


def with_gradient():
    return poisson_rate(gradient=lambda p: {"x": 7 / p["x"] - 3})


def own_move():
    def move(rng, p, temperature):
        fresh = rng.gamma(2 + 7 * temperature, 1 / (1 + 3 * temperature), len(p["x"]))
        return {"x": np.where(rng.random(len(fresh)) < 0.3, fresh, p["x"])}

    return poisson_rate(move=move)


def discrete(gradient=None):
    """A count beside a normal, which are seen through their sum."""
    model = Misfitted(
        {"x": stats.norm(), "k": stats.poisson(1.5)},
        lambda p: stats.norm._logpdf(p["x"] + p["k"] - 4),
        gradient=gradient,
    )
    k = np.arange(40)
    weights = stats.poisson.pmf(k, 1.5) * stats.norm.pdf(4, k, np.sqrt(2))
    return model, weights @ (4 - k) / 2 / weights.sum(), np.log(weights.sum())


def discrete_with_gradient():
    return discrete(lambda p: {"x": 4 - p["x"] - p["k"]})


def joint_prior():
    """x ~ N(0, v) and v ~ gamma(3), with a density that is e⁵ times too large and more."""

    def sample(rng, n):
        v = rng.gamma(3, size=n)
        return {"x": rng.normal(0, np.sqrt(v)), "v": v}

    def log_density(p):
        return 5 + 1.5 * np.log(p["v"]) - p["v"] - p["x"] ** 2 / (2 * p["v"])

    model = Misfitted(
        cpm.Prior(sample, log_density, {"v": "positive"}), lambda p: stats.norm._logpdf(p["x"] - 3)
    )
    v, step = np.linspace(0, 60, 6001, retstep=True)
    weights = stats.gamma.pdf(v, 3) * stats.norm.pdf(3, 0, np.sqrt(1 + v)) * step
    return model, weights @ (3 * v / (1 + v)) / weights.sum(), np.log(weights.sum())


PROBLEMS = [poisson_rate, with_gradient, own_move, discrete, discrete_with_gradient, joint_prior]


@cache
def adapted(problem, shifts=(2.2, 1.2)):
    """A spec with two temperatures of one step each, the posterior mean of x, and log Z."""
    model, mean, log_evidence = problem()
    model.shifts = shifts
    spec = cpm.adapt(model, reference="fitted", adapt_ess=0.9, **CRUDE)
    assert spec.settings["reference"] == "fitted"
    spec = replace(spec, proposals=spec.proposals[:1] * 3)
    spec = spec.but(
        temperatures=(0.3, 0.7), steps=(1, 1), final_steps=1, resample_threshold=0.8, pool_size=0
    )
    return spec.but(final_moves=int(problem is own_move)), mean, log_evidence


def run(spec, count, **changes):
    spec = spec.but(**changes)
    return [cpm.run_pair(spec, index) for index in range(count)]


@pytest.mark.parametrize(
    ("shifts", "count"),
    [
        ((1.8,), 10_000),
        ((2.2, 1.2), 40_000),  # Z × f has a skewness of up to 60, which fewer do not average out.
        pytest.param((2.2, 1.2), 200_000, marks=pytest.mark.slow),
    ],
    ids=["one component", "two", "many sweeps"],
)
@pytest.mark.parametrize("problem", PROBLEMS)
def test_z_and_z_times_f_are_unbiased(problem, shifts, count):
    """All that PIMH and pools need of a sweep. Sweeps run side by side, so many are cheap."""
    spec, mean, log_evidence = adapted(problem, shifts)
    spec, rng = spec.but(final_moves=1), np.random.default_rng(1)
    sweeps = run_sweeps(rng, spec, count)
    assert_mean(np.exp(sweeps.log_evidence - log_evidence), 1)
    means = spec.statistics.centre[0] + summarise(rng, spec, sweeps.particles, sweeps.weights)[:, 0]
    assert z_score(means[sweeps.log_z > -np.inf], mean) < -8
    assert_mean(np.exp(sweeps.log_z) * (means - mean), 0)


CASES = [
    (PROBLEMS[number % len(PROBLEMS)], rho, scheme)
    for number, (scheme, rho) in enumerate(
        itertools.product(["systematic", "multinomial"], [0, 0.5, 1])
    )
]
CASES += [(own_move, 0, "multinomial"), (joint_prior, 0.5, "systematic")]


@pytest.mark.slow
@pytest.mark.parametrize(("problem", "rho", "scheme"), CASES)
def test_no_bias_where_one_sweep_is_far_off(problem, rho, scheme):
    spec, mean, log_evidence = adapted(problem)
    pairs = run(spec, 450, pimh_probability=rho, resampling=scheme)
    assert z_score([pair.trace[0, 0, 1] for pair in pairs], mean) < -4
    assert_estimates(pairs, {"x": mean})
    assert_evidence(pairs, log_evidence)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "scheme"), [(poisson_rate, "systematic"), (discrete, "multinomial")]
)
def test_conditional_smc_keeps_the_posterior(problem, scheme):
    """A long chain shows a far smaller bias than short pairs do for the same work."""
    spec, mean, _ = adapted(problem)
    kernel = ParticleKernel(spec.but(pimh_probability=0, resampling=scheme), (9,))
    rng = np.random.default_rng(1)
    state, values = kernel.start(rng), []
    for _ in range(1550):
        state, average = kernel.step(rng, state)
        values.append(spec.statistics.centre[0] + average.summary[0])
    assert_mean(np.reshape(values[50:], (30, -1)).mean(axis=1), mean)


@pytest.mark.slow
def test_pooled_pairs_have_no_bias():
    spec, mean, log_evidence = adapted(poisson_rate)
    pairs = run(spec, 500, particles=2, pool_size=2, length=3)
    assert_estimates(pairs, {"x": mean})
    assert_evidence(pairs, log_evidence)


@pytest.mark.parametrize(
    "changes", [{"pimh_probability": 0.5}, {"pool_size": 2}], ids=["conditional", "pooled"]
)
def test_a_pair_that_is_paused_anywhere_ends_in_the_same_bits(changes):
    spec = adapted(joint_prior)[0].but(length=3, **changes)
    for index in range(4):
        progress, pair = None, None
        for pauses in range(1000):
            chains, patience = Chains(spec, (Purpose.PAIR, index), progress), itertools.count()
            try:
                with watching(Watch(lambda: next(patience) > 3 * pauses)):  # noqa: B023
                    while not chains.is_done:
                        chains.advance()
                    pair = chains.finish()
                break
            except Cancelled:
                progress = pickle.loads(pickle.dumps(chains.progress))
        whole = cpm.run_pair(spec, index)
        assert pauses > 2
        assert (pair.estimate, pair.log_evidence) == (whole.estimate, whole.log_evidence)
        np.testing.assert_array_equal(pair.trace, whole.trace)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cpm_dask.TrustWarning")
@pytest.mark.parametrize(("problem", "rho"), [(discrete_with_gradient, 0.5), (joint_prior, 1)])
def test_two_workers_give_the_bits_of_one_process(problem, rho, client, tmp_path):
    model = problem()[0]
    model.shifts = (0.5,)
    settings = {"seed": 1, "reference": "fitted", "pimh_probability": rho}
    result = cpm.estimate(
        model, pairs=4, client=client, store=tmp_path / "run", progress=False, **settings
    )
    spec = cpm.adapt(model, **settings)
    assert result.settings == spec.settings
    assert result.to_xarray()["estimate"][:4, 0].values.tolist() == [
        cpm.run_pair(spec, i).estimate["x"] for i in range(4)
    ]
