"""Traps of modes, labels, aliases and circles. Each truth is a closed form or a quadrature."""

from dataclasses import replace

import numpy as np
from scipy import special, stats

import cpm_dask as cpm
from tests.benchmarks.suite.problem import by_row, mixed, normal_log_density, problem
from tests.benchmarks.suite.shapes import modes
from tests.benchmarks.suite.traps import needle


def beside(trap, name, law):
    """The same with a parameter that nothing uses."""
    model = cpm.Model(trap.prior | {"unused": law}, trap.log_likelihood)
    means = trap.means | by_row(unused=law.mean())
    return replace(trap, name=name, model=model, means=means)


def needle_and_coin():
    return beside(needle(), "needle_and_coin", stats.bernoulli(0.5))


def neighbour(name="neighbour", size=3, ratio=30, distance=0.8):
    """A mode 30 times narrower than its neighbour, and so many of that one's sds from it."""
    centres = np.outer([0, distance], np.ones(size) / np.sqrt(size)) + 0.3 * np.arange(size)
    return modes(name, [0.5, 0.5], centres, [1, 1 / ratio], prior_sd=3)


def clusters(centres, count, seed):
    rng = np.random.default_rng(seed)
    return np.resize(centres, count) + rng.standard_normal(count)


def mixture_truth(y, components, prior_sd, points):
    """Of equal shares and unit sds, by a grid over the means."""
    axis = np.linspace(y.min() - 1.5, y.max() + 1.5, points)
    heights = np.exp(normal_log_density(y[:, None], axis, 1)) / components
    shapes = [[-1 if i == k else 1 for i in range(components)] for k in range(components)]
    log_prior = normal_log_density(axis, 0, prior_sd) + np.log(axis[1] - axis[0])
    levels = sum(log_prior.reshape(shape) for shape in shapes)
    for row in heights:
        levels = levels + np.log(sum(row.reshape(shape) for shape in shapes))
    marginal = special.logsumexp(levels.reshape(points, -1), axis=1)
    return mixed(marginal, mu=(np.tile(axis[:, None], components), 0.0))


def sampled_labels(name="sampled_labels", centres=(-6, 0, 6), count=36):
    """Normals, with a sampled label for each point."""
    y, size = clusters(centres, count, 36), len(centres)

    def log_likelihood(p):
        return normal_log_density(y, np.take_along_axis(p["mu"], p["z"], 1), 1).sum(axis=1)

    prior = {"mu": stats.norm(np.zeros(size), 6), "z": stats.randint(np.zeros(count, int), size)}
    truth = mixture_truth(y, size, 6, 100 if size < 4 else 52)
    truth["means"] |= by_row(z=np.full(count, (size - 1) / 2))
    return problem(name, prior, log_likelihood, truth)


def summed_labels(name="summed_labels", size=6, gap=14):
    """Normals with unknown shares, so far apart that each point's component is certain."""
    counts = 8 + 3 * np.arange(size)
    labels, rng = np.repeat(np.arange(size), counts), np.random.default_rng(size)
    y, sd = gap * (labels - (size - 1) / 2) + rng.standard_normal(len(labels)), gap * size / 3

    def log_likelihood(p):
        terms = normal_log_density(y, p["mu"][:, :, None], 1) + np.log(p["w"])[:, :, None]
        top = terms.max(axis=1)
        return (top + np.log(np.exp(terms - top[:, None]).sum(axis=1))).sum(axis=1)

    groups = [y[labels == k] for k in range(size)]
    level = sum(stats.multivariate_normal(0 * g, np.eye(len(g)) + sd**2).logpdf(g) for g in groups)
    level += special.gammaln(counts + 2).sum() - special.gammaln(counts.sum() + 2 * size)
    level += special.gammaln(2 * size) + special.gammaln(size + 1)
    mean = np.mean([g.sum() / (len(g) + sd**-2) for g in groups])
    means = by_row(mu=np.full(size, mean), w=np.full(size, 1 / size))
    prior = {"mu": stats.norm(np.zeros(size), sd), "w": stats.dirichlet(np.full(size, 2))}
    return problem(name, prior, log_likelihood, {"means": means, "sds": {}, "log_evidence": level})


def aliases(
    name="aliases", nights=1000, seen=40, highest=6.0, jitter=0.002, trend=0, centred=False
):
    """A sinusoid of period 7.3, seen at nearly the same hour, beside `trend` polynomial terms."""
    rng = np.random.default_rng(nights + seen)
    t = np.sort(rng.choice(nights, seen, replace=False)) + rng.uniform(-jitter, jitter, seen)
    y = np.sin(2 * np.pi * t / 7.3 + 1) + 0.3 * rng.standard_normal(seen)
    basis, t = np.vander(2 * t / nights - 1, trend), t - centred * (nights / 2 + 0.37)

    def log_likelihood(p):
        angles, b = 2 * np.pi * p["f"][:, None] * t, p["b"]
        wave = b[:, :1] * np.sin(angles) + b[:, 1:2] * np.cos(angles) + b[:, 2:] @ basis.T
        return normal_log_density(y, wave, 0.3).sum(axis=1)

    def given(f):
        angles = 2 * np.pi * f[:, None, None] * t[:, None]
        design = np.dstack([np.sin(angles), np.cos(angles), np.tile(basis, (len(f), 1, 1))])
        covariance = np.linalg.inv(design.swapaxes(1, 2) @ design / 0.09 + np.eye(2 + trend))
        mean = np.einsum("nij,nj->ni", covariance, pull := y @ design / 0.09)
        level = (np.linalg.slogdet(covariance)[1] + (mean * pull).sum(axis=1)) / 2
        return level + normal_log_density(y, 0, 0.3).sum(), mean, np.einsum("nii->ni", covariance)

    coarse, step = np.arange(0.01, highest, 0.2 / nights), 0.2 / nights / 20
    levels = np.concatenate([given(part)[0] for part in np.array_split(coarse, 50)])
    f = (coarse[levels > levels.max() - 100, None] + step * np.arange(-10, 10)).ravel()
    levels, mean, variance = given(f)
    truth = mixed(levels + np.log(step / (highest - 0.01)), f=(f, 0.0), b=(mean, variance))
    prior = {"f": stats.uniform(0.01, highest - 0.01), "b": stats.norm(np.zeros(2 + trend))}
    return problem(name, prior, log_likelihood, truth)


def phases(name="phases", count=8, period=2 * np.pi, concentration=20.0, joint=False):
    """Von Mises posteriors across the ends of the range (0, period)."""
    centres = np.linspace(-0.5, 0.5, count) / np.sqrt(concentration)
    grid = (np.arange(40_000) + 0.5) / 40_000

    def log_likelihood(p):
        return concentration * np.cos(2 * np.pi * p["phase"] / period - centres).sum(axis=1)

    weights = special.softmax(concentration * np.cos(2 * np.pi * grid[:, None] - centres), axis=0)
    truth = {
        "means": by_row(phase=period * grid @ weights, cos=np.cos(2 * np.pi * grid) @ weights),
        "sds": {},
        "log_evidence": count * (np.log(special.i0e(concentration)) + concentration),
    }
    prior = {"phase": stats.uniform(np.zeros(count), period)}
    if joint:
        prior = cpm.Prior(
            lambda rng, n: {"phase": rng.uniform(0, period, (n, count))},
            lambda p: np.zeros(len(p["phase"])),
            {"phase": (0, period)},
        )
    statistics = {"cos": lambda p: np.cos(2 * np.pi * p["phase"] / period)}
    return problem(name, prior, log_likelihood, truth, statistics=statistics)


def separation(name="separation", freedom=1, count=20):
    """A logistic regression whose slope keeps the tail of its Student prior."""
    x = np.linspace(-2, 2, count)
    signs, law = np.sign(x), stats.t(freedom, 0, 2.5)

    def log_likelihood(p):
        return special.log_expit(signs * (p["a"][:, None] + p["slope"][:, None] * x)).sum(axis=1)

    a, u = np.linspace(-12, 12, 241), np.linspace(-3, 25, 5601)
    slope = np.sinh(u)
    levels = np.array([log_likelihood({"a": 0 * slope + each, "slope": slope}) for each in a])
    levels += normal_log_density(a, 0, 2)[:, None] + law.logpdf(slope) + np.log(np.cosh(u))
    total = np.cumsum(weights := special.softmax(special.logsumexp(levels, axis=0))) - weights / 2
    truth = {
        "means": {"a": 0.0},
        "sds": {},
        "log_evidence": special.logsumexp(levels) + np.log(0.1 * 0.005),
        "intervals": {"slope": tuple(np.interp([0.025, 0.975], total, slope))},
        "without_mean": ("slope",),
    }
    return problem(name, {"a": stats.norm(0, 2), "slope": law}, log_likelihood, truth)


def neighbour_and_count():
    trap = neighbour(size=4, ratio=50, distance=1.5)
    return beside(trap, "neighbour_and_count", stats.poisson(30))


def switched_needle():
    """Each of five models has a mode of its own, and the rarest model's is a heavy needle."""
    chances = np.array([0.3, 0.3, 0.2, 0.19, 0.01])
    sds, heights = np.array([0.5, 0.3, 0.6, 0.4, 0.002]), np.log([1, 1, 1, 1, 80])
    centres = np.array([[-1, 0], [0, 1], [0.5, -1], [-0.5, -0.5], [1.2, 0.9]])

    def log_likelihood(p):
        k = p["k"]
        return heights[k] + normal_log_density(p["x"], centres[k], sds[k, None]).sum(axis=1)

    shrink = 1 / (1 + sds[:, None] ** 2)
    levels = np.log(chances) + heights + normal_log_density(centres, 0, shrink**-0.5).sum(axis=1)
    truth = mixed(levels, x=(centres * shrink, 1 - shrink), k=(np.arange(5.0), 0.0))
    prior = {"x": stats.norm(np.zeros(2)), "k": stats.rv_discrete(values=(range(5), chances))}
    return problem("switched_needle", prior, log_likelihood, truth)


def overlapping_labels():
    return sampled_labels("overlapping_labels", (-4.5, -1.5, 1.5, 4.5), 40)


def sparse_aliases():
    return aliases("sparse_aliases", nights=3000, seen=25, highest=3.0, trend=2)


def many_aliases():
    return aliases("many_aliases", nights=400, seen=60, highest=12.0, jitter=0.001, centred=True)


def hours():
    return phases("hours", count=30, period=24.0, concentration=5.0)


def bearings():
    return phases("bearings", count=3, period=360.0, concentration=400.0, joint=True)


def milder_separation():
    """The slope has a mean, but no variance."""
    return separation("milder_separation", freedom=1.6, count=30)


def scarce_variance():
    """Two groups of 2 and of 40 points. The first one's variance has no variance of its own."""
    counts, squares = np.array([2, 40]), np.array([1.7, 55.0])
    shapes, scales = 0.3 + counts / 2, 1 + squares / 2

    def log_likelihood(p):
        return (-counts / 2 * np.log(2 * np.pi * p["v"]) - squares / (2 * p["v"])).sum(axis=1)

    levels = special.gammaln(shapes) - special.gammaln(0.3) - shapes * np.log(scales)
    truth = {
        "means": {"v[1]": scales[1] / (shapes[1] - 1)},
        "sds": {},
        "log_evidence": (levels - counts / 2 * np.log(2 * np.pi)).sum(),
        "intervals": {"v[0]": stats.invgamma(shapes[0], scale=scales[0]).interval(0.95)},
        "without_mean": ("v[0]",),
    }
    return problem("scarce_variance", {"v": stats.invgamma([0.3, 0.3])}, log_likelihood, truth)
