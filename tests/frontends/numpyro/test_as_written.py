"""NumPyro models that a careless reading changes, each beside an independent truth."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, sample
from numpyro.distributions import constraints, transforms
from scipy import integrate, special, stats

import cpm_dask as cpm
from cpm_dask.frontends.numpyro import call, effects
from tests.frontends.imported.answers import assert_agrees, closed_form, mean_of, run
from tests.statistical import TOLERANCE

pytestmark = pytest.mark.extras
ORDERED_ARGUMENT = {"b": np.float32([5]), "a": -3.0}


def in_order(given):
    first, second = given.values()
    sample("y", dist.Normal(sample("first", dist.Normal())), obs=first)
    sample("z", dist.Normal(sample("second", dist.Normal())), obs=second)


def shifted_scale():
    theta = sample("theta", dist.Normal(0, 1 + sample("b", dist.Normal(0, 2))))
    sample("y", dist.Normal(theta), obs=2.0)


def shifted_scale_truth():
    def weight(b):
        return stats.norm.pdf(b, 0, 2) * stats.norm.pdf(2, 0, math.hypot(1 + b, 1))

    theta = mean_of(lambda b: 2 * (1 + b) ** 2 / ((1 + b) ** 2 + 1), weight, -1, 30)
    return closed_form(b=mean_of(float, weight, -1, 30), theta=theta)


def test_a_dict_keeps_its_order(client):
    model = cpm.from_numpyro(in_order, ORDERED_ARGUMENT)
    evidence = stats.norm.logpdf([5, -3], 0, math.sqrt(2)).sum()
    assert_agrees(run(model, client), model, closed_form(evidence, first=2.5, second=-1.5))


def test_a_scale_stays_positive_and_its_cut_prior_gives_no_evidence(client):
    result = run(model := cpm.from_numpyro(shifted_scale), client)
    assert_agrees(result, model, shifted_scale_truth())
    assert '"theta" has no distribution' in result.no_evidence


def test_a_rewrite_of_the_density_that_is_wrong_is_dropped(client, monkeypatch):
    monkeypatch.setattr(effects.Recentred, "are_scales_positive", lambda _: True)
    estimate = run(cpm.from_numpyro(shifted_scale), client).summary().loc["b"]
    truth = shifted_scale_truth()["variables"]["b"]["mean"][0]
    assert abs(estimate["mean"] - truth) < TOLERANCE * estimate["mcse"] < 0.2


def test_a_rewrite_of_the_arguments_that_is_wrong_is_dropped(client, monkeypatch):
    monkeypatch.setattr(call, "widened", lambda arguments: jax.tree.map(lambda x: x, arguments))
    model = cpm.from_numpyro(in_order, {"b": 5.0, "a": -3.0})
    assert_agrees(run(model, client), model, closed_form(first=2.5, second=-1.5))


def test_masks_scopes_and_scales_mean_what_they_say(client):
    y = np.array([1.0, 0.0, 4.0])

    def awkward():
        flat = sample("level_unobserved", dist.Normal().mask(False))
        sample("seen", dist.Normal(flat), obs=3.0)
        with handlers.scope(prefix="group"):
            theta = sample("theta", dist.Normal(1, sample("tau", dist.LogNormal(0, 0.3))))
            sample("y", dist.Normal(theta), obs=2.0)
        rate = sample("rate", dist.Gamma(6, 2))
        with handlers.scale(scale=3.0):
            sample("tempered", dist.Gamma(2, 1))
            with numpyro.plate("row", 3):
                sample("wait", dist.Exponential(rate), obs=y, obs_mask=y > 0)

    def weight(tau):
        return stats.lognorm.pdf(tau, 0.3) * stats.norm.pdf(1, 0, math.hypot(tau, 1))

    # The missing wait has the density (rate · exp(−rate · wait))³, whose mass is rate² / 3.
    shape, rate = 6 + 6 + 2, 2 + 15
    wait = rate / (shape - 1)
    truth = closed_form(
        level_unobserved=3, rate=shape / rate, tempered=4 / 3, wait=[1, wait / 3, 4],
        wait_unobserved=[wait, wait / 3, wait],
        **{
            "group/tau": mean_of(float, weight, 0, 20),
            "group/theta": 1 + mean_of(lambda tau: tau**2 / (tau**2 + 1), weight, 0, 20),
        },
    )  # fmt: skip
    assert_agrees(run(model := cpm.from_numpyro(awkward), client), model, truth)


@pytest.mark.parametrize("infer", [{}, {"enumerate": "parallel"}], ids=["sampled", "summed"])
def test_a_discrete_site_with_no_plate(client, infer, recwarn):
    y = np.array([0.5, 2.0, 3.0])

    def unplated():
        label = sample("label", dist.Bernoulli(jnp.full(3, 0.4)), infer=infer)
        sample("y", dist.Normal(2 * label + sample("mu", dist.Normal())), obs=y)

    def parts(mu):
        return np.array([0.6 * stats.norm.pdf(y, mu), 0.4 * stats.norm.pdf(y, mu + 2)])

    def weight(mu):
        return stats.norm.pdf(mu) * parts(mu).sum(axis=0).prod()

    shares = [
        mean_of(lambda mu, i=i: (p := parts(mu))[1, i] / p[:, i].sum(), weight, -9, 9)
        for i in range(3)
    ]
    evidence = math.log(integrate.quad(weight, -9, 9)[0])
    truth = closed_form(evidence, mu=mean_of(float, weight, -9, 9), label=shares)
    assert_agrees(run(model := cpm.from_numpyro(unplated), client), model, truth)
    assert any("not summed out" in str(caught.message) for caught in recwarn) == bool(infer)


def test_ordered_angles_have_their_evidence(client):
    def angles():
        base = dist.VonMises(0.0, 2.0).expand([2])
        sample("x", dist.TransformedDistribution(base, transforms.OrderedTransform()))

    first = np.array([0, special.i0(2) ** -1 / (2 * np.pi)])
    gap = first[1] * integrate.quad(lambda u: np.exp(u + 2 * np.cos(u)), -np.pi, np.pi)[0]
    assert_agrees(run(model := cpm.from_numpyro(angles), client), model, closed_form(0, x=[0, gap]))


def soft_constraint():
    sample("odd", dist.Normal(0, 0.1), obs=sample("x", dist.Normal().expand([3])).sum())


FLAT = dist.ImproperUniform(constraints.real, (), ())
UNNORMALISED = {
    "flat": lambda: sample("odd", dist.TransformedDistribution(FLAT, transforms.ExpTransform())),
    "two to one": lambda: sample(
        "odd", dist.TransformedDistribution(dist.Normal(), transforms.PowerTransform(2.0))
    ),
    "soft constraint": soft_constraint,
    "normal scale": lambda: sample("odd", dist.Normal(0, sample("s", dist.Normal())), obs=1.0),
    "rarely negative": lambda: sample("odd", dist.Poisson(sample("s", dist.Normal(3))), obs=1),
    "no probability": lambda: sample("odd", dist.Bernoulli(sample("p", dist.HalfNormal())), obs=1),
}


@pytest.mark.parametrize("case", UNNORMALISED)
def test_a_prior_that_may_not_integrate_to_one_gives_no_evidence(case):
    assert '"odd"' in cpm.from_numpyro(UNNORMALISED[case]).describe()["no_evidence"]


def test_a_mixture_that_numpyro_cuts_off_says_so_and_one_with_a_support_is_whole(client):
    def uniforms(support):
        parts = [dist.Uniform(0, 1), dist.Uniform(0, 3)]
        sample("x", dist.MixtureGeneral(dist.Categorical(np.ones(2) / 2), parts, support=support))

    with pytest.warns(UserWarning, match='confines the mixture "x"'):
        assert '"x"' in cpm.from_numpyro(uniforms, None).describe()["no_evidence"]
    model = cpm.from_numpyro(uniforms, constraints.interval(0, 3))
    assert_agrees(run(model, client), model, closed_form(0, x=1))


def test_vague_priors_that_only_round_to_a_bound_keep_the_evidence():
    def beta_regression():
        mean = jax.nn.sigmoid(sample("slope", dist.Normal(0, 100)) * np.array([-1.0, 2]))
        size = sample("size", dist.Gamma(0.001, 0.001))
        sample("y", dist.Beta(mean * size, (1 - mean) * size), obs=np.array([0.3, 0.8]))

    assert "no_evidence" not in cpm.from_numpyro(beta_regression).describe()


class Clipped(dist.Normal):
    def sample(self, key, sample_shape=()):
        return jnp.maximum(super().sample(key, sample_shape), 0)


def derived(function):
    return lambda: numpyro.deterministic("odd", function(sample("x", dist.Normal().expand([3]))))


REFUSED = {
    "varying length": (derived(lambda x: x[x > 0]), "cannot trace"),
    "random": (derived(lambda x: x + jax.random.normal(numpyro.prng_key())), "random numbers"),
    "random in NumPy": (derived(lambda x: x + np.random.default_rng().normal()), "random numbers"),
    "custom atom": (lambda: sample("odd", Clipped()), "positive probability"),
    "point mass": (
        lambda: sample(
            "odd",
            dist.MixtureGeneral(
                dist.Categorical(np.ones(2) / 2),
                [dist.Delta(0.0), dist.Normal()],
                support=constraints.real,
            ),
        ),
        "positive probability",
    ),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_cannot_be_read_rightly_is_refused_by_name(case):
    function, reason = REFUSED[case]
    with pytest.raises(cpm.ModelError, match=f'"odd".*{reason}'):
        cpm.from_numpyro(function)


def test_compare_takes_the_same_data_in_any_order_and_no_other(client):
    table = np.array([[0.1, 1.2], [0.5, -0.3], [2.0, 0.7]])

    def rows(values, mask=True):
        mean = sample("mean", dist.Normal())
        law = dist.MultivariateNormal(jnp.full(2, mean), np.eye(2)).expand([len(values)])
        sample("y", law.mask(mask), obs=values)

    def result(*arguments):
        return run(cpm.from_numpyro(rows, *arguments), client, pairs=10)

    padded, kept = np.vstack([table[::-1, ::-1], [9, 9]]), np.arange(4) < 3
    whole = result(table)
    same = cpm.compare({"whole": whole, "reordered": result(padded, kept)})
    assert abs(same["log_bayes_factor"]).max() < 0.05
    paired_otherwise = np.column_stack([table[:, 0], table[::-1, 1]])
    for other in (result(table, np.arange(3) < 2), result(paired_otherwise)):
        with pytest.raises(cpm.InputError, match="observed data differ"):
            cpm.compare({"whole": whole, "other": other})
