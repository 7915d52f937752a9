"""The prior's density is normalised on the unconstrained scale, and has the gradient stated."""

import itertools

import numpy as np
import pytest
from scipy import stats

import cpm_dask as cpm
from cpm_dask.frontends.distributions.closed_forms import ClosedForm
from cpm_dask.frontends.distributions.reader import read_marginal
from cpm_dask.frontends.model.space import Space

COVARIANCE = [[2.0, 0.6], [0.6, 0.5]]
CLOSED = {
    "norm": stats.norm([1, -2], [2, 0.5]),
    "halfnorm": stats.halfnorm(1, 2),
    "uniform": stats.uniform(-1, 5),
    "expon": stats.expon(scale=3),
    "gamma": stats.gamma(2.5, scale=0.5),
    "chi2": stats.chi2(3),
    "invgamma": stats.invgamma(a=3, scale=2),
    "lognorm": stats.lognorm(0.7, scale=2),
    "beta": stats.beta(2, 1.5, 1, 3),
    "t": stats.t(8, 1, 2),
    "halfcauchy": stats.halfcauchy(scale=2),
    "laplace": stats.laplace(1, 2),
    "logistic": stats.logistic(1, 0.5),
    "loguniform": stats.loguniform(0.1, 10),
    "pareto": stats.pareto(3),
    "truncnorm": stats.truncnorm(-1, 2, 1, 3),
    "Normal": stats.Normal(mu=5, sigma=2),
    "Uniform": stats.Uniform(a=1, b=4),
    "shifted": 1 - 2 * stats.Normal(mu=1, sigma=0.5),
    "truncated": stats.truncate(stats.Normal(), lb=1),
    "made": stats.make_distribution(stats.gamma)(a=3),
    "dirichlet": stats.dirichlet([2, 3, 1.5]),
    "ordered": cpm.Ordered(stats.uniform(1, 3), 2),
    "vonmises": stats.vonmises(2, loc=3),
    "uniform_direction": stats.uniform_direction(3),
    "circle": stats.vonmises_fisher([0.6, -0.8], 2),
    "vonmises_fisher": stats.vonmises_fisher([0.5, 0.5, -0.5, 0.5], 3),
    "partly fixed": stats.norm([1, 2], [0, 2]),
}
OTHERS = {
    "weibull_max": stats.weibull_max(2),
    "ordered gumbel": cpm.Ordered(stats.gumbel_r(), 2),
    "multivariate_normal": stats.multivariate_normal([1, -1], COVARIANCE),
    "multivariate_t": stats.multivariate_t([1, -1], COVARIANCE, df=12),
    "wishart": stats.wishart(3.5, COVARIANCE),
    "invwishart": stats.invwishart(4, COVARIANCE),
    "wishart of one row": stats.wishart(3, 2.0),
    "LKJ of two rows": cpm.LKJ(2, 0.7),
    "LKJ": cpm.LKJ(3, 2),
    "matrix_normal": stats.matrix_normal([[1, -1]], 0.5, COVARIANCE),
}
CONTINUOUS = CLOSED | OTHERS
DISCRETE = {
    "bernoulli": stats.bernoulli([0.2, 0.9]),
    "poisson": stats.poisson(3, loc=1),
    "binom": stats.binom(7, 0.3),
    "geom": stats.geom(0.6),
    "randint": stats.randint(2, 6),
}


def log_density_of_z(space, z, rest):
    with np.errstate(all="ignore"):
        x, log_jacobian = space.from_free(z, rest)
        inside, values = space.is_inside(x), np.full(len(z), -np.inf)
        values[inside] = space.log_prior(x[inside]) + log_jacobian[inside]
    return values


@pytest.mark.parametrize("name", [*CLOSED, *DISCRETE])
def test_the_common_families_have_closed_forms(name):
    assert isinstance(read_marginal("x", (CLOSED | DISCRETE)[name]).density, ClosedForm)


@pytest.mark.parametrize("name", CONTINUOUS)
def test_the_density_of_z_integrates_to_one(name):
    space = Space({"x": CONTINUOUS[name]})
    count = {1: 4001, 2: 201, 3: 81}[space.size]
    axis, step = np.linspace(-4.5, 4.5, count, retstep=True)  # The trapezoid rule in arsinh z.
    grid = np.stack(np.meshgrid(*[axis] * space.size), axis=-1).reshape(-1, space.size)
    rest = space.sample(np.random.default_rng(1), 1).repeat(len(grid), axis=0)
    densities = np.exp(log_density_of_z(space, np.sinh(grid), rest))
    assert densities @ (step * np.cosh(grid)).prod(axis=1) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("prior", [*DISCRETE.values(), stats.betabinom(5, 2, 3)])
def test_a_discrete_prior_sums_to_one(prior):
    space = Space({"k": prior})
    x = np.array(list(itertools.product(range(40), repeat=space.width)), dtype=float)
    assert np.exp(space.log_prior(x[space.is_inside(x)])).sum() == pytest.approx(1)


def hierarchy(**options):
    def sample(rng, n):
        tau = rng.gamma(3, size=n)
        shares, theta = rng.dirichlet([2, 3, 4], n), rng.normal(0, tau[:, None], (n, 2))
        return {"tau": tau, "theta": theta, "w": shares}

    def log_density(p):
        shares = stats.dirichlet.logpdf(p["w"].T, [2, 3, 4])  # This refuses points off the simplex.
        return shares - p["tau"] - 0.5 * (p["theta"] ** 2).sum(axis=1) / p["tau"] ** 2

    return cpm.Prior(sample, log_density, {"tau": "positive", "w": "simplex"}, **options)


def hierarchy_gradient(p):
    tau = (p["theta"] ** 2).sum(axis=1) / p["tau"] ** 3 - 1
    return {"tau": tau, "theta": -p["theta"] / p["tau"][:, None] ** 2, "w": [1, 2, 3] / p["w"]}


@pytest.mark.parametrize(
    "prior",
    [
        CONTINUOUS | DISCRETE | {"cauchy": stats.cauchy(1, 2)},
        hierarchy(),
        hierarchy(gradient=hierarchy_gradient),
    ],
    ids=["dict", "joint by differences", "joint"],
)
def test_the_gradient_of_the_prior_in_z(prior):
    space = Space(prior)
    x = space.sample(np.random.default_rng(1), 5)
    z = space.to_free(x)
    differences = [
        (log_density_of_z(space, z + step, x) - log_density_of_z(space, z - step, x)) / 2e-6
        for step in 1e-6 * np.eye(space.size)
    ]
    pulled = space.pull_back(z, space.log_prior_gradient(x))
    assert pulled == pytest.approx(np.transpose(differences), abs=1e-5, rel=1e-5)


def test_a_wrong_gradient_of_a_joint_prior_is_refused():
    wrong = hierarchy(gradient=lambda p: hierarchy_gradient(p) | {"tau": -np.ones(len(p["tau"]))})
    with pytest.raises(cpm.ModelError, match="prior's gradient does not match"):
        cpm.Model(wrong, lambda p: -p["tau"]).check()


def test_an_inverse_wishart_is_tiny_at_nearly_singular_matrices_of_very_unequal_scales():
    space = Space({"m": stats.invwishart(5, np.eye(3))})
    z = np.random.default_rng(1).normal([6, 11, 30, 0.9, 1.3, -12], 0.5, (500, 6))
    x, log_jacobian = space.values(z)
    assert (space.log_prior(x[inside := space.is_inside(x)]) + log_jacobian[inside]).max() < -100
