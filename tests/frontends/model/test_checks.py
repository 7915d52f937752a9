"""What a user's functions return, and the mistakes that are caught before a run."""

import numpy as np
import pytest
from scipy import integrate, stats

import cpm_dask as cpm
from cpm_dask.density.calls import DrawFunction
from cpm_dask.frontends.model.space import Space

PAIR = {"b": stats.norm(np.zeros(2))}


def squares(p):
    return -(p["b"] ** 2).sum(axis=-1)


@pytest.mark.parametrize("vectorized", [True, False])
def test_an_output_is_safe_from_the_next_call(vectorized):
    buffer = np.empty(3 if vectorized else ())
    function = DrawFunction("f", lambda p: np.add(p["x"], 1, out=buffer), vectorized, 3)
    first, _ = function({"x": np.arange(6.0)}), function({"x": np.zeros(3)})
    assert first.tolist() == [1, 2, 3, 4, 5, 6]


def test_a_joint_priors_outputs_are_safe_from_its_next_call():
    buffer = np.empty(1000)

    def into_buffer(values):
        buffer[: len(values)] = values
        return buffer[: len(values)]

    space = Space(
        cpm.Prior(
            lambda rng, n: {"x": into_buffer(rng.normal(size=n))},
            lambda p: into_buffer(-(p["x"] ** 2) / 2),
            gradient=lambda p: {"x": into_buffer(-p["x"])},
        )
    )
    x = space.sample(np.random.default_rng(1), 5)
    density, gradient = space.log_prior(x), space.log_prior_gradient(x)
    buffer[:] = 0
    assert x[:, 0] == pytest.approx(np.random.default_rng(1).normal(size=5))
    assert density == pytest.approx(-(x[:, 0] ** 2) / 2)
    assert gradient == pytest.approx(-x)


@pytest.mark.parametrize(
    "make",
    [
        stats.norm,
        stats.gumbel_r,
        stats.multivariate_normal,
        lambda c: stats.Normal(mu=c),
        np.asarray,
    ],
)
def test_a_prior_is_safe_from_later_changes_to_its_arrays(make):
    centre = np.zeros(2)
    space = Space({"x": make(centre)})
    before = space.sample(np.random.default_rng(1), 3)
    density = space.log_prior(before)
    centre += 100
    assert (space.sample(np.random.default_rng(1), 3) == before).all()
    assert (space.log_prior(before) == density).all()


@pytest.mark.parametrize(
    ("function", "vectorized"),
    [
        (lambda p: np.ma.log(p["r"]), True),
        (lambda p: np.ma.log(p["r"]), False),
        (lambda p: [np.ma.log(r) for r in p["r"]], True),
    ],
)
def test_a_masked_value_is_nan(function, vectorized):
    values = DrawFunction("f", function, vectorized, 9)({"r": np.array([1.0, -1.0])})
    np.testing.assert_array_equal(values, [0, np.nan])


def test_a_masked_prior_draw_is_refused():
    space = Space(cpm.Prior(lambda rng, n: {"x": np.ma.sqrt(rng.normal(size=n))}))
    with pytest.raises(cpm.ModelError, match="x = nan"):
        space.sample(np.random.default_rng(1), 10)


def test_an_error_shows_the_one_draw_that_raised():
    def factorise(p):
        return np.linalg.cholesky((np.abs(p["s"] - 617) - 0.5)[:, None, None])[:, 0, 0]

    with pytest.raises(cpm.ModelError, match=r"(?s)error at s = 617\.:.*factorise.*LinAlgError"):
        DrawFunction("f", factorise, True, 400)({"s": np.arange(1000.0)})


def test_a_function_that_drops_an_axis_of_length_one_can_be_given_one_draw():
    function = DrawFunction(
        "f", lambda p: stats.multivariate_normal([0, 0]).logpdf(p["b"]), True, 9
    )
    assert function({"b": np.zeros((1, 2))}) == pytest.approx([-np.log(2 * np.pi)])


@pytest.mark.parametrize(
    "statistic",
    [
        lambda p: p["b"][:, 0] - p["b"][0][1],
        lambda p: p["b"][:, 0] - p["b"][-1][1],
        lambda p: p["b"][:, 0] > p["b"][1][0],
        lambda p: p["b"] - p["b"].mean(),
        lambda p: p["b"] / p["b"].max(),
        lambda p: np.sort(p["b"], axis=0),
        lambda p: np.cumsum(p["b"][:, 0]),
        lambda p: 1e-9 * (p["b"][:, 0] - p["b"][0][1]),
    ],
)
def test_a_statistic_that_mixes_draws_is_refused(statistic):
    with pytest.raises(cpm.ModelError, match='"s" mixes draws'):
        cpm.Model(PAIR, squares, {"s": statistic}).check()


def test_random_functions_are_refused():
    noise = np.random.default_rng(1)
    with pytest.raises(cpm.ModelError, match="must not be random"):
        cpm.Model(PAIR, lambda p: noise.normal(squares(p))).check()


def oscillator(**tolerances):
    def log_likelihood(p):
        def slopes(t, y):
            return np.concatenate([y[len(y) // 2 :], -(p["w"] ** 2) * y[: len(y) // 2]])

        start = np.repeat([1.0, 0.0], len(p["w"]))
        path = integrate.solve_ivp(slopes, (0, 5), start, t_eval=[2, 5], **tolerances).y
        return -50 * ((path[: len(p["w"])] - np.cos([2, 5])) ** 2).sum(axis=1)

    return cpm.Model({"w": stats.lognorm(0.5)}, log_likelihood)


def test_one_ode_system_for_all_draws_is_refused_with_a_cure_that_works():
    with pytest.raises(cpm.ModelError, match=r"solve_ivp.*rtol=1e-8, atol=1e-10"):
        oscillator().check()
    oscillator(rtol=1e-8, atol=1e-10).check()


@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize("size", [1, 40])
def test_a_gradient_in_single_precision_passes_if_and_only_if_it_is_right(precision, size):
    rng = np.random.default_rng(1)
    design, y = (
        rng.normal(size=(2000, size)).astype(precision),
        rng.normal(size=2000).astype(precision),
    )

    def model(factor):
        return cpm.Model(
            {"b": stats.norm(np.zeros(size))},
            lambda p: -0.5 * np.square(y - p["b"].astype(precision) @ design.T).sum(axis=1),
            gradient=lambda p: {
                "b": np.float32(factor * (y - p["b"].astype(precision) @ design.T) @ design)
            },
        )

    model(1).check()
    with pytest.raises(cpm.ModelError, match="does not match"):
        model(1.1).check()


@pytest.mark.parametrize(("rows", "expected"), [(100, 1024), (300_000, 32)])
def test_batches_shrink_as_rows_grow(rows, expected):
    sizes = []

    def log_likelihood(p):
        sizes.append(len(p["x"]))
        return np.ones((len(p["x"]), rows))[:, 0] - p["x"] ** 2

    written = cpm.Model({"x": stats.norm()}, log_likelihood)
    written.check()
    for model in (written, cpm.from_density(log_likelihood, {"x": 0.0})):
        sizes.clear()
        model.density.log_likelihood(np.zeros((1024, 1)))
        assert set(sizes) == {expected}
