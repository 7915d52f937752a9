"""dynesty and nautilus on the suite's problems, each with 500 live points.

That is dynesty's default and a quarter of nautilus's, which saves it time and calls. From 10
dimensions on, nautilus trains one network where its default is four, which saves most of its time.
"""

import time

import numpy as np
from scipy import special

LIVE_POINTS = 500
MOST_CALLS = 30_000


def in_the_cube(problem):
    """The dimension, and the quantile function of a normal or uniform prior."""
    laws = list(problem.prior.values())
    sizes = [np.size(law.mean()) for law in laws]
    is_normal = np.repeat([law.dist.name == "norm" for law in laws], sizes)
    centre = np.hstack([law.mean() for law in laws])
    spread = np.hstack([law.std() for law in laws])
    assert {law.dist.name for law in laws} <= {"norm", "uniform"}

    def quantile(u):  # SciPy's own `ppf` would take far longer than the likelihood.
        return centre + spread * np.where(is_normal, special.ndtri(u), np.sqrt(12) * (u - 0.5))

    return sum(sizes), quantile


def named(problem, x):
    """Rows as a model's draws: either one vector, "x", or a scalar for each column."""
    is_vector = next(iter(problem.means)) == "x[0]"
    return {"x": x} if is_vector else dict(zip(problem.prior, x.T, strict=True))


def run_dynesty(problem, seed=1):
    import dynesty

    size, quantile = in_the_cube(problem)

    def log_likelihood(x):
        return problem.log_likelihood(named(problem, x[None]))[0]

    # Its own warning advises bootstrap=0 on these posteriors, where the default is very slow.
    options = {"nlive": LIVE_POINTS, "bootstrap": 0, "rstate": np.random.default_rng(seed)}
    sampler = dynesty.NestedSampler(log_likelihood, quantile, size, **options)
    sampler.run_nested(print_progress=False)
    return sampler.results


def dynesty_evidence(problem):
    """Its variance falls as its time grows, so one run of any size gives their product."""
    began = time.process_time()
    results = run_dynesty(problem)
    seconds, error = time.process_time() - began, results.logzerr[-1]
    z = (results.logz[-1] - problem.log_evidence) / error
    return {"variance_time": error**2 * seconds, "z": z, "seconds": seconds}


def nautilus_sampler(problem):
    import nautilus

    size, quantile = in_the_cube(problem)

    def log_likelihood(x):
        return problem.log_likelihood({"x": x})

    options = {"n_live": LIVE_POINTS, "n_networks": 4 if size < 10 else 1, "vectorized": True}
    return nautilus.Sampler(quantile, log_likelihood, size, seed=1, **options)


def nautilus_evidence(problem, core_seconds, sampling_seconds=5):
    """It explores and then samples. A few seconds of sampling stand for the rest of the budget.

    If it explores for over half of the budget, it is given as long again. If it explores for all of
    the budget, it has no estimate.
    """
    sampler, began = nautilus_sampler(problem), time.process_time()
    while not sampler.explored:
        sampler.run(n_eff=0, timeout=1, discard_exploration=True)
        if (exploring := time.process_time() - began) > core_seconds:
            return {"variance_time": np.inf, "z": np.nan, "seconds": exploring}
    while (sampling := time.process_time() - began - exploring) < sampling_seconds:
        sampler.run(n_eff=np.inf, timeout=1, discard_exploration=True)
    total = max(core_seconds, 2 * exploring)
    variance = sampling / sampler.n_eff / (total - exploring)
    z = (sampler.log_z - problem.log_evidence) * np.sqrt(sampler.n_eff)
    return {"variance_time": variance * total, "z": z, "seconds": exploring}


def nautilus_calls(problem, effective_draws):
    """It keeps its exploration's points, which is its default and takes the fewest calls.

    It is stopped at `MOST_CALLS`, with the draws that it has by then.
    """
    sampler = nautilus_sampler(problem)
    sampler.run(n_eff=effective_draws, n_like_max=MOST_CALLS)
    return {"calls": int(sampler.n_like), "effective_draws": float(sampler.n_eff)}
