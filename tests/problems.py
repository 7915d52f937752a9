"""Small posteriors with answers that are known another way. Each function gives (model, truth)."""

import numpy as np
from scipy import integrate, special, stats

import cpm_dask as cpm
from tests.statistical import ROOT, reference


def mixture(name="mixture", **options):
    y = np.loadtxt(ROOT / "examples" / "data" / f"{name}.csv", skiprows=1)
    prior = {"sd": 6, "bounds": (40, 100)} if name == "faithful" else {}
    return cpm.models.Mixture(y, **prior, **options), means(reference(name))


def means(answers):
    return {name: entry["mean"] for name, entry in answers["estimates"].items()}


def normal(prior_sd=2.0, noise_sd=0.5, datum=1.0, **options):
    model = cpm.Model(
        {"x": stats.norm(0, prior_sd)},
        lambda p: -0.5 * ((p["x"] - datum) / noise_sd) ** 2,
        **options,
    )
    return model, {"x": datum / (1 + (noise_sd / prior_sd) ** 2)}


def two_modes():
    """Modes of weights 0.2 and 0.8, forty of their widths apart, under a flat prior."""

    def log_likelihood(p):
        parts = [np.log(w) - 0.5 * ((p["x"] - m) / 0.2) ** 2 for w, m in [(0.2, -4), (0.8, 4)]]
        return np.logaddexp(*parts)

    model = cpm.Model(
        {"x": stats.uniform(-10, 20)}, log_likelihood, {"right": lambda p: p["x"] > 0}
    )
    return model, {"x": 2.4, "right": 0.8}


def eight_schools(centred=False):
    answers = reference("eight_schools")
    y, s = (np.array(answers["data"][key]) for key in "ys")

    def theta(p):
        return p["theta"] if centred else p["mu"][:, None] + p["tau"][:, None] * p["z"]

    def log_likelihood(p):
        return (-0.5 * ((y - theta(p)) / s) ** 2 - np.log(s * np.sqrt(2 * np.pi))).sum(axis=1)

    def sample(rng, n):
        mu, tau = rng.normal(0, 5, n), np.abs(5 * rng.standard_cauchy(n))
        return {"mu": mu, "tau": tau, "theta": rng.normal(mu[:, None], tau[:, None], (n, 8))}

    def log_density(p):
        z = (p["theta"] - p["mu"][:, None]) / p["tau"][:, None]
        top = -0.5 * (p["mu"] / 5) ** 2 - np.log1p((p["tau"] / 5) ** 2)
        return top - 8 * np.log(p["tau"]) - 0.5 * (z**2).sum(axis=1)

    if centred:
        prior = cpm.Prior(sample, log_density, support={"tau": "positive"})
        return cpm.Model(prior, log_likelihood), means(answers)
    prior = {"mu": stats.norm(0, 5), "tau": stats.halfcauchy(scale=5), "z": stats.norm(np.zeros(8))}
    return cpm.Model(prior, log_likelihood, {"theta": theta}), means(answers)


def regression(size=30, rows=200, prior_sd=10.0, noise_sd=1.0, gradient=False):
    """Correlated predictors and a known noise, so that the posterior is normal."""
    rng = np.random.default_rng(size)
    design = rng.standard_normal((rows, size)) + rng.standard_normal((rows, 1))
    y = design @ rng.standard_normal(size) + noise_sd * rng.standard_normal(rows)
    precision = design.T @ design / noise_sd**2 + np.eye(size) / prior_sd**2
    mean = np.linalg.solve(precision, design.T @ y / noise_sd**2)
    model = cpm.Model(
        {"b": stats.norm(np.zeros(size), prior_sd)},
        lambda p: -0.5 * np.square((y - p["b"] @ design.T) / noise_sd).sum(axis=1),
        gradient=(lambda p: {"b": (y - p["b"] @ design.T) @ design / noise_sd**2})
        if gradient
        else None,
    )
    return model, {f"b[{j}]": value for j, value in enumerate(mean)}


def logistic(rows=60):
    """An intercept and a slope; the truth is a sum over a fine grid."""
    rng = np.random.default_rng(5)
    x = rng.normal(1, 2, rows)
    signs = np.where(rng.random(rows) < special.expit(1.5 * x - 1), 1.0, -1.0)

    def log_likelihood(p):
        return special.log_expit(signs * (p["a"][:, None] + p["b"][:, None] * x)).sum(axis=1)

    a, b = (grid.ravel() for grid in np.meshgrid(np.linspace(-9, 5, 300), np.linspace(-1, 9, 300)))
    weights = special.softmax(log_likelihood({"a": a, "b": b}) - (a**2 + b**2) / 200)
    model = cpm.Model({"a": stats.norm(0, 10), "b": stats.norm(0, 10)}, log_likelihood)
    return model, {"a": weights @ a, "b": weights @ b}


def constrained(gradient=False):
    """One parameter of each constrained kind. The likelihood refuses to look outside them."""
    counts = np.array([5, 1, 0])

    def log_likelihood(p):
        assert (p["rate"] > 0).all()
        assert ((p["share"] > 0) & (p["share"] < 1)).all()
        assert (p["simplex"] > 0).all()
        assert np.allclose(p["simplex"].sum(axis=1), 1)
        assert (np.diff(p["ordered"]) > 0).all()
        total = 7 * np.log(p["rate"]) - 3 * p["rate"]
        total += 4 * np.log(p["share"]) + np.log1p(-p["share"])
        total += np.log(p["simplex"]) @ counts + 2 * p["ordered"][:, 0]
        if not gradient:
            assert p["count"].dtype == np.int64
            assert (p["count"] >= 0).all()
            total += stats.binom.logpmf(3, p["count"], 0.5)
        return total

    def slopes(p):
        return {
            "rate": 7 / p["rate"] - 3,
            "share": 4 / p["share"] - 1 / (1 - p["share"]),
            "simplex": counts / p["simplex"],
            "ordered": np.broadcast_to([2.0, 0.0], p["ordered"].shape),
        }

    prior = {
        "rate": stats.gamma(2),
        "share": stats.beta(2, 2),
        "simplex": stats.dirichlet([1, 2, 3]),
        "ordered": cpm.Ordered(stats.uniform(), 2),
    }
    mass, lower, upper = (
        integrate.quad(lambda u, f=f: f(u) * np.exp(2 * u), 0, 1)[0]
        for f in (lambda u: 1 - u, lambda u: u * (1 - u), lambda u: (1 - u**2) / 2)
    )
    truth = {
        "rate": 9 / 4,
        "share": 6 / 9,
        "simplex[0]": 6 / 12,
        "simplex[2]": 3 / 12,
        "ordered[0]": lower / mass,
        "ordered[1]": upper / mass,
    }
    if gradient:
        return cpm.Model(prior, log_likelihood, gradient=slopes), truth
    return cpm.Model(prior | {"count": stats.poisson(8)}, log_likelihood), truth | {"count": 7.0}


def unknown_noise(size=6, rows=150):
    """A regression whose small noise is unknown: tempering takes it down a long funnel.

    Given the noise the posterior is normal, which leaves a sum over a grid of its logarithm.
    """
    rng = np.random.default_rng(size)
    design = rng.standard_normal((rows, size)) + 2 * rng.standard_normal((rows, 1))
    y = design @ rng.standard_normal(size) + 0.05 * rng.standard_normal(rows)
    noise = stats.halfcauchy(scale=2.5)

    def log_likelihood(p):
        squares = np.square(y - p["b"] @ design.T).sum(axis=1)
        return -0.5 * squares / p["s"] ** 2 - rows * np.log(p["s"])

    values, vectors = np.linalg.eigh(design.T @ design)
    s, projected = np.geomspace(0.02, 0.15, 2000)[:, None], vectors.T @ design.T @ y
    precisions = values / s**2 + 1 / 100
    centres = projected / s**2 / precisions
    log_weights = (centres**2 * precisions - np.log(precisions)).sum(axis=1, keepdims=True) / 2
    log_weights += noise.logpdf(s) + (1 - rows) * np.log(s) - y @ y / (2 * s**2)
    weights = special.softmax(log_weights[:, 0])
    truth = {f"b[{j}]": value for j, value in enumerate(vectors @ (weights @ centres))}
    model = cpm.Model({"b": stats.norm(np.zeros(size), 10), "s": noise}, log_likelihood)
    return model, truth | {"s": weights @ s[:, 0]}


def student():
    """Only a model, with a gradient: its posterior is Student's t of three degrees of freedom."""
    return cpm.Model(
        {"x": stats.cauchy(0, np.sqrt(3))},
        lambda p: -np.log1p(p["x"] ** 2 / 3),
        {"square": lambda p: np.minimum(p["x"] ** 2, 900)},
        gradient=lambda p: {"x": -2 * p["x"] / (3 + p["x"] ** 2)},
    )
