"""The everyday suite: `MODELS[name]()` is a `pm.Model`. Each stands for its kind."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from tests.benchmarks.suite.nonlinear import hilbert_basis

MODELS = {}
#: `DATA[name]()` has the same data for a Stan program, where there is one.
DATA = {}
#: By model, the variables that set the spread of a group of others.
GROUP_SCALES = {}


def everyday(*scales):
    def register(write):
        def build(data_seed=1):
            with pm.Model() as model:
                write(np.random.default_rng(data_seed))
            return model

        def data(data_seed=1):
            with pm.Model():
                return write(np.random.default_rng(data_seed))

        DATA[write.__name__] = data
        MODELS[write.__name__], GROUP_SCALES[write.__name__] = build, scales
        return write

    return register


def effects(name, count, scale):
    """Non-centred."""
    return scale * pm.Normal(f"{name}_z", shape=int(count))


@everyday("difficulty_sd", "discrimination_sd")
def item_response(rng):
    people, items = 500, 14
    truth = rng.lognormal(0, 0.35, items) * (rng.normal(size=(people, 1)) - rng.normal(size=items))
    ability = pm.Normal("ability", shape=people)
    difficulty = pm.Normal("difficulty", 0, pm.HalfNormal("difficulty_sd", 2), shape=items)
    slope = pt.exp(effects("discrimination", items, pm.HalfNormal("discrimination_sd", 0.5)))
    right = rng.random(truth.shape) < special.expit(truth)
    pm.Bernoulli("y", logit_p=slope * (ability[:, None] - difficulty), observed=right)
    return {"P": people, "I": items, "y": right.T}


@everyday("tau")
def horseshoe_logistic(rng):
    rows, columns = 200, 129
    x = rng.normal(size=(rows, columns))
    y = rng.random(rows) < special.expit(x[:, :5] @ [2, -1.5, 1, -1, 0.7])
    tau = pm.HalfStudentT("tau", 2, 5 / (columns - 5) * 2 / np.sqrt(rows))
    local, slab = pm.HalfStudentT("local", 5, shape=columns), pm.InverseGamma("slab", 2, 8)
    scale = tau * local * pt.sqrt(slab / (slab + (tau * local) ** 2))
    beta = pm.Deterministic("beta", effects("beta", columns, scale))
    pm.Bernoulli("y", logit_p=pm.Normal("intercept", 0, 2) + x @ beta, observed=y)
    return {"N": rows, "K": columns, "x": x, "y": y}


@everyday("state_sd", "age_sd", "education_sd", "region_sd", "age_education_sd")
def survey(rng):
    rows = 11_000
    state = rng.choice(51, rows, p=rng.dirichlet(np.full(51, 1.5)))
    age, education = rng.integers(4, size=(2, rows))
    groups = {"state": state, "age": age, "education": education, "region": state % 5}
    groups["age_education"] = 4 * age + education
    x = np.column_stack([rng.random((rows, 2)) < [0.55, 0.1], rng.normal(size=51)[state]])
    truth, logit = 0.3 + x @ [-0.1, -1.7, 0.2], pm.Normal("intercept", 0, 2.5)
    logit += x @ pm.Normal("beta", 0, 2.5, shape=3)
    for (name, group), sd in zip(groups.items(), [0.25, 0.1, 0.2, 0.2, 0.1], strict=True):
        truth += rng.normal(0, sd, group.max() + 1)[group]
        logit += effects(name, group.max() + 1, pm.HalfNormal(f"{name}_sd", 0.5))[group]
    pm.Bernoulli("y", logit_p=logit, observed=(y := rng.random(rows) < special.expit(truth)))
    return {"N": rows, "x": x, "y": y} | {name: group + 1 for name, group in groups.items()}


@everyday("noise")
def stochastic_volatility(rng):
    days, truth = 500, [0.0]
    for shock in rng.normal(0, 0.25, days - 1):
        truth.append(0.95 * truth[-1] + shock)
    level, noise = pm.Normal("level", 0, 5), pm.HalfNormal("noise", 1)
    persistence = pm.Deterministic("persistence", 2 * pm.Beta("half", 20, 1.5) - 1)
    first = pm.Normal.dist(0, noise / pt.sqrt(1 - persistence**2))
    path = pm.AR("path", persistence[None], sigma=noise, init_dist=first, shape=days)
    returns = rng.normal(0, np.exp((np.array(truth) - 1) / 2))
    pm.Normal("y", 0, pt.exp((level + path) / 2), observed=returns)
    return {"N": days, "y": returns}


@everyday("sds")
def random_slopes(rng):
    subjects, visits = 61, 20
    subject, x = np.repeat(np.arange(subjects), visits), rng.normal(size=(subjects * visits, 3))
    own = rng.multivariate_normal([0, 0], [[0.8, 0.2], [0.2, 0.3]], subjects)[subject]
    y = rng.random(len(x)) < special.expit(x @ [0.8, -0.5, 0.2] + own[:, 0] + own[:, 1] * x[:, 0])
    factor = pm.LKJCholeskyCov(
        "cov", n=2, eta=2, sd_dist=pm.Exponential.dist(1), store_in_trace=False
    )
    pm.Deterministic("sds", factor[2])
    u = (pm.Normal("z", shape=(subjects, 2)) @ factor[0].T)[subject]
    logit = pm.Normal("intercept", 0, 2.5) + x @ pm.Normal("beta", 0, 2.5, shape=3)
    pm.Bernoulli("y", logit_p=logit + u[:, 0] + u[:, 1] * x[:, 0], observed=y)
    return {"N": len(y), "S": subjects, "subject": subject + 1, "x": x, "y": y}


@everyday("frailty_sd")
def survival(rng):
    clusters = 199
    cluster, x = np.repeat(np.arange(clusters), 4), rng.normal(size=(4 * clusters, 2))
    log_rate = -2 + x @ [0.5, -0.3] + rng.normal(0, 0.6, clusters)[cluster]
    times = rng.weibull(1.4, len(x)) * np.exp(-log_rate / 1.4)
    ends = rng.uniform(2, 10, len(x))
    shape = pm.Gamma("shape", 2, 1)
    predictor = pm.Normal("intercept", 0, 5) + x @ pm.Normal("beta", 0, 2, shape=2)
    predictor += effects("frailty", clusters, pm.HalfNormal("frailty_sd", 1))[cluster]
    lifetime = pm.Weibull.dist(shape, pt.exp(-predictor / shape))
    pm.Censored("y", lifetime, lower=None, upper=ends, observed=np.minimum(times, ends))
    data = {"N": len(x), "C": clusters, "cluster": cluster + 1, "x": x}
    return data | {"time": np.minimum(times, ends), "event": times < ends}


@everyday()
def zero_inflated(rng):
    x = np.column_stack([np.ones(600), rng.normal(size=(600, 4))])
    mean = np.exp(x @ [0.8, 0.5, -0.3, 0.2, 0])
    y = rng.negative_binomial(1.5, 1.5 / (1.5 + mean))
    y *= rng.random(600) < special.expit(x[:, :3] @ [0.9, -0.6, 0.3])
    psi = pm.math.sigmoid(x[:, :3] @ pm.Normal("gamma", 0, 2.5, shape=3))
    mu = pt.exp(x @ pm.Normal("beta", 0, 2.5, shape=5))
    pm.ZeroInflatedNegativeBinomial(
        "y", psi=psi, mu=mu, alpha=pm.Gamma("alpha", 2, 0.5), observed=y
    )
    return {"N": len(y), "x": x, "y": y}


@everyday()
def media_mix(rng):
    weeks, channels, lags = 156, 5, np.arange(8)
    spend = rng.gamma(2, 0.25, (weeks, channels)) * (rng.random((weeks, channels)) < 0.8) + 0.01
    lagged = np.stack([np.pad(spend, [(lag, 0), (0, 0)])[:weeks] for lag in lags])
    turn = 2 * np.pi * np.arange(weeks) / 52
    controls = np.column_stack(
        [turn / turn[-1], *(f(k * turn) for k in (1, 2) for f in (np.sin, np.cos))]
    )

    def contributions(decay, half, slope, height):
        weights = decay ** lags[:, None]
        stock = (lagged * (weights / weights.sum(axis=0))[:, None]).sum(axis=0)
        return height / (1 + (stock / half) ** -slope)

    truth = contributions(*rng.uniform([0.2, 0.3, 1, 0.1], [0.7, 0.8, 2, 0.8], (channels, 4)).T)
    y = 2 + truth.sum(axis=1) + controls @ [0.3, 0.2, -0.1, 0.05, 0] + rng.normal(0, 0.1, weeks)
    parts = contributions(
        pm.Beta("decay", 2, 3, shape=channels),
        pm.Gamma("half", 3, 5, shape=channels),
        pm.Gamma("slope", 4, 3, shape=channels),
        pm.HalfNormal("height", 1, shape=channels),
    )
    pm.Deterministic("return_on_spend", parts.sum(axis=0) / spend.sum(axis=0))
    base = pm.Normal("intercept", 2, 1) + controls @ pm.Normal("control", 0, 0.5, shape=5)
    pm.Normal("y", base + parts.sum(axis=1), pm.HalfNormal("sigma", 0.5), observed=y)


@everyday("sigma")
def poisson_rows(rng):
    year = np.linspace(-1.7, 1.7, 40)
    powers = year[:, None] ** np.arange(4)
    y = rng.poisson(np.exp(powers @ [4.2, 1.1, 0, -0.23] + rng.normal(0, 0.1, 40)))
    beta = pm.Uniform("beta", [-20, -10, -10, -10], [20, 10, 10, 10])
    own = pm.Normal("own", 0, pm.Uniform("sigma", 0, 5), shape=40)
    pm.Poisson("y", pt.exp(powers @ beta + own), observed=y)
    return {"N": len(y), "x": powers, "y": y}


@everyday("sigma")
def capture_recapture(rng):
    augmented, occasions = 397, 5
    caught = rng.binomial(occasions, special.expit(rng.normal(-1, 1, 130)))
    y = np.pad(caught[caught > 0], (0, augmented - (caught > 0).sum()))
    inclusion, mean = pm.Beta("inclusion", 1, 1), pm.Beta("detection", 1, 1)
    logit = pm.math.logit(mean) + effects("own", augmented, pm.HalfNormal("sigma", 1))
    pm.ZeroInflatedBinomial("y", psi=inclusion, n=occasions, p=pm.math.sigmoid(logit), observed=y)
    return {"N": augmented, "T": occasions, "y": y}


@everyday()
def change_points(rng):
    t, knots = np.linspace(0, 1, 1000), np.linspace(0, 0.8, 32)[1:]
    hinges = np.maximum(t[:, None] - knots, 0)
    turns = np.outer(
        2 * np.pi * 1000 * t, np.append(np.arange(1, 11) / 365.25, np.arange(1, 4) / 7)
    )
    seasons = np.hstack([np.sin(turns), np.cos(turns)])
    y = 0.5 + 0.4 * t + hinges[:, [8, 17, 26]] @ [-0.9, 1.1, -0.6] + rng.normal(0, 0.04, len(t))
    y += seasons @ rng.normal(0, 0.02, seasons.shape[1])
    trend = pm.Normal("offset", 0, 5) + pm.Normal("growth", 0, 5) * t
    trend += hinges @ pm.Laplace("change", 0, 0.05, shape=len(knots))
    mean = trend + seasons @ pm.Normal("season", 0, 10, shape=seasons.shape[1])
    pm.Normal("y", mean, pm.HalfNormal("sigma", 0.5), observed=y)
    data = {"N": len(y), "C": len(knots), "S": seasons.shape[1], "t": t}
    return data | {"hinges": hinges, "seasons": seasons, "y": y}


@everyday("mean_scale", "noise_scale")
def two_gps(rng):
    x = np.sort(rng.uniform(-0.5, 0.5, 133))
    curve = -2.4 * np.exp(-0.5 * ((x + 0.16) / 0.07) ** 2) + np.exp(-0.5 * ((x - 0.05) / 0.07) ** 2)
    noise = 0.05 + special.expit((x + 0.27) / 0.04) * (0.15 + 0.4 * np.exp(-0.5 * (x / 0.2) ** 2))

    def process(name, count):
        basis, frequencies = hilbert_basis(x, count)
        length = pm.LogNormal(f"{name}_length", np.log(0.1), 0.5)
        height = pm.HalfNormal(f"{name}_scale", 1) * (2 * np.pi * length**2) ** 0.25
        weights = effects(name, count, height * pt.exp(-0.25 * (length * frequencies) ** 2))
        return pm.Normal(f"{name}_level", 0, 1) + weights @ basis

    pm.Normal(
        "y", process("mean", 40), pt.exp(process("noise", 20)), observed=rng.normal(curve, noise)
    )
