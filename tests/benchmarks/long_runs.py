"""Writes the suite's answers that have no closed form, in a few minutes.

Each is importance sampling from a proposal made for that posterior, which gives the evidence too.
For the Gaussian processes a long NUTS run places the proposal, and its means are a check.
"""

import json
import sys

import numpy as np
import nutpie
from scipy import optimize, special, stats

from tests.benchmarks import nuts
from tests.benchmarks.suite import nonlinear
from tests.benchmarks.suite.problem import ANSWERS, by_row

BATCH, BATCHES = 2000, 200
#: What a row says of its log noise: half of the true 2, to widen the proposal.
INFORMATION = 1.0


def log_posterior(problem, p):
    priors = (law.logpdf(p[name]).reshape(len(p[name]), -1) for name, law in problem.prior.items())
    return problem.log_likelihood(p) + sum(terms.sum(axis=1) for terms in priors)


def log_student(rng, centre, covariance):
    """Positive draws whose logarithms follow a wide t law, and their log density."""
    law = stats.multivariate_t(centre, 1.2 * covariance, df=4)
    logs = np.clip(law.rvs(BATCH, random_state=rng), -12, 12)  # The posterior is nil out there.
    return np.exp(logs), law.logpdf(logs) - logs.sum(axis=1)


def scales_like(rng, draws, names, kernels=64):
    """A scale and a length scale, from t laws about some of their draws, and a wide one."""
    logs = np.log([draws[name] for name in names])
    centres = logs.T[rng.integers(logs.shape[1], size=kernels)]
    narrow = stats.multivariate_t(np.zeros(2), 0.12 * np.cov(logs), df=4)
    wide = stats.multivariate_t(logs.mean(axis=1), 1.5 * np.cov(logs), df=4)
    near = centres[rng.integers(kernels, size=BATCH)] + narrow.rvs(BATCH, random_state=rng)
    x = np.where(rng.random((BATCH, 1)) < 0.8, near, wide.rvs(BATCH, random_state=rng))
    density = 0.8 * narrow.pdf(x[:, None] - centres).mean(axis=1) + 0.2 * wide.pdf(x)
    x = np.clip(x, -12, 12)  # The posterior is nil out there.
    return dict(zip(names, np.exp(x.T), strict=True)), np.log(density) - x.sum(axis=1)


def weights_given(rng, gram, projection, df=30):
    """Draws from a t law near the posterior of standard normal weights in a linear model."""
    size = gram.shape[-1]
    precision = gram * (1 + 1e-12 * np.eye(size)) + np.eye(size)
    factor = np.linalg.cholesky(precision)
    law = stats.multivariate_t(np.zeros(size), df=df)
    white = law.rvs(BATCH, random_state=rng)
    z = np.linalg.solve(precision, projection[..., None] + factor @ white[..., None])[..., 0]
    return z, law.logpdf(white) + np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)


def gp_pair_proposal(problem, draws):
    y, bases = problem.data["y"], problem.data["bases"]

    def sds(p, part):
        return nonlinear.spectral_sd(p[f"{part}_scale"], p[f"{part}_length"], bases[part][1])

    def process(p, part):
        return p[f"{part}_level"][:, None] + (p[f"{part}_z"] * sds(p, part)) @ bases[part][0]

    # A normal stand-in for what the data say of the log noise: one step of Fisher scoring.
    log_sd, information = process(draws, "noise"), INFORMATION
    scores = np.square((y - process(draws, "mean")) * np.exp(-log_sd)).mean(axis=0) - 1
    working = log_sd.mean(axis=0) + scores / information

    def draw_process(rng, p, part, level_sd, observed, precisions):
        basis = np.vstack([np.ones(len(y)), bases[part][0]])
        sd = np.column_stack([np.full(BATCH, level_sd), sds(p, part)])
        gram = (basis * precisions[..., None, :]) @ basis.T * sd[:, None, :] * sd[:, :, None]
        z, log_q = weights_given(rng, gram, sd * ((precisions * observed) @ basis.T), df=100)
        p[f"{part}_level"], p[f"{part}_z"] = level_sd * z[:, 0], z[:, 1:]
        return log_q - np.log(level_sd)

    def propose(rng):
        p, log_q = scales_like(rng, draws, ["mean_scale", "mean_length"])
        others, more = scales_like(rng, draws, ["noise_scale", "noise_length"])
        p, log_q = p | others, log_q + more
        log_q += draw_process(rng, p, "noise", 15.0, working, np.full(len(y), information))
        precisions = np.exp(-2 * np.clip(process(p, "noise"), -5, 20))
        return p, log_q + draw_process(rng, p, "mean", 50.0, y, precisions)

    return propose


def latent_gp_proposal(problem, draws):
    distances, counts = problem.data["distances"], problem.data["counts"]

    def propose(rng):
        p, log_q = scales_like(rng, draws, ["length", "scale"])
        correlation = np.exp(-0.5 * distances / p["length"][:, None, None] ** 2)
        factor = np.linalg.cholesky(correlation + nonlinear.JITTER * np.eye(len(counts)))
        basis = p["scale"][:, None, None] * factor.mT
        p["z"], more = weights_given(
            rng, (basis * counts) @ basis.mT, basis @ (counts * np.log(counts)), df=10
        )
        return p, log_q + more

    return propose


def ode_proposal(problem):
    def named(values):
        return {"rates": values[:, :4], "start": values[:, 4:6], "sigma": values[:, 6:]}

    def cost(logs):
        return -log_posterior(problem, named(np.exp(logs)[None]))[0] - logs.sum()

    fit = optimize.minimize(cost, np.log(np.concatenate(list(problem.data["source"].values()))))
    centre, covariance, rng = fit.x, fit.hess_inv, np.random.default_rng(0)
    for _ in range(6):
        values, log_q = log_student(rng, centre, covariance)
        weights = special.softmax(log_posterior(problem, named(values)) - log_q)
        centre, covariance = weights @ np.log(values), np.cov(np.log(values).T, aweights=weights)

    def propose(rng):
        values, log_q = log_student(rng, centre, covariance)
        return named(values), log_q

    return propose


def importance_sample(problem, propose, count=BATCHES):
    rng = np.random.default_rng(1)
    batches = [propose(rng) for _ in range(count)]
    logs = np.concatenate([log_posterior(problem, p) - log_q for p, log_q in batches])
    weights, fields = special.softmax(logs), {"means": {}, "sds": {}, "errors": {}}
    for name in problem.prior:
        x = np.concatenate([p[name] for p, _ in batches])
        mean = weights @ x
        fields["means"] |= by_row(**{name: mean})
        fields["sds"] |= by_row(**{name: np.sqrt(weights @ (x - mean) ** 2)})
        fields["errors"] |= by_row(**{name: np.sqrt(weights**2 @ (x - mean) ** 2)})
    method = (
        f"Importance sampling: {len(logs):,} draws, {1 / (weights @ weights):,.0f} effective, "
        f"the largest weight {weights.max():.2g}."
    )
    return {
        "method": method,
        "log_evidence": special.logsumexp(logs) - np.log(len(logs)),
        "log_evidence_error": np.sqrt(weights @ weights - 1 / len(logs)),
    } | fields


def checked_by_nuts(problem, make_proposal, count):
    trace = nutpie.sample(
        nuts.compiled(problem), draws=count, tune=1000, chains=2, cores=1, seed=1,
        target_accept=0.99, maxdepth=12, progress_bar=False,
    )  # fmt: skip
    chains = nuts.draws_of(trace, problem)
    draws = {name: x.reshape(-1, *x.shape[2:]) for name, x in chains.items()}
    answer = importance_sample(problem, make_proposal(problem, draws))
    means = by_row(**{name: x.mean(axis=0) for name, x in draws.items()})
    errors = nuts.over_draws(nuts.diagnose.mcse, chains, method="mean")
    z = [(means[n] - answer["means"][n]) / np.hypot(errors[n], answer["errors"][n]) for n in means]
    effective = min(nuts.over_draws(nuts.diagnose.ess, chains, method="mean").values())
    answer["method"] += (
        f" Checked by NUTS (nutpie, target_accept 0.99): {2 * count:,} draws, at least "
        f"{effective:,.0f} effective, {int(trace.sample_stats['diverging'].sum())} divergences; "
        f"the largest difference in a mean is {np.abs(z).max():.1f} standard errors."
    )
    return answer


ANSWER_MAKERS = {
    "ode": lambda problem: importance_sample(problem, ode_proposal(problem), 25 * BATCHES),
    "latent_gp": lambda problem: checked_by_nuts(problem, latent_gp_proposal, 5000),
    "gp_pair": lambda problem: checked_by_nuts(problem, gp_pair_proposal, 4000),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or ANSWER_MAKERS:
        answer = ANSWER_MAKERS[name](getattr(nonlinear, name)())
        (ANSWERS / f"{name}.json").write_text(json.dumps(answer, indent=1) + "\n")
        print(f"{name}: {answer['method']}", flush=True)
