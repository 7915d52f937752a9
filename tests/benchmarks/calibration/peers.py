"""The traps under NUTS and dynesty, each judged by its own errors and its usual diagnostics.

Each function gives, for every seed, the largest error in standard errors and whether the run was
flagged. A statistic that never varied counts as a flag, though neither tool raises one.
"""

import warnings

import numpy as np

from tests.benchmarks import nested
from tests.benchmarks.suite.problem import by_row

#: A run that is not flagged and is this many standard errors off is confidently wrong.
WRONG = 5
RESAMPLES = 15


def largest_z(problem, means, errors):
    rows = {name: {"mean": means[name], "mcse": errors[name]} for name in means}
    return float(np.nanmax(np.abs(list(problem.z_scores({"estimates": rows}).values()))))


def with_statistics(problem, draws):
    return draws | {name: 1.0 * function(draws) for name, function in problem.statistics.items()}


def nuts(problem, seeds):
    """Four chains of 1,000 draws. A divergence, R-hat over 1.01 or an ESS under 400 is a flag."""
    import nutpie

    from tests.benchmarks.nuts import compiled, diagnose, draws_of, over_draws

    model, outcomes = compiled(problem), []
    for seed in range(seeds):
        trace = nutpie.sample(model, chains=4, cores=1, seed=seed + 1, progress_bar=False)
        draws = {name: x.reshape(-1, *x.shape[2:]) for name, x in draws_of(trace, problem).items()}
        draws = with_statistics(problem, draws)
        chains = {name: x.reshape(4, -1, *x.shape[1:]) for name, x in draws.items()}
        with np.errstate(all="ignore"):
            errors = over_draws(diagnose.mcse, chains, method="mean")
            r_hats = over_draws(diagnose.rhat, chains).values()
            sizes = [*over_draws(diagnose.ess, chains, method="bulk").values()]
            sizes += over_draws(diagnose.ess, chains, method="tail", prob=(0.05, 0.95)).values()
        is_flagged = trace.sample_stats["diverging"].any() or not all(errors.values())
        is_flagged = is_flagged or any(r > 1.01 for r in r_hats) or any(n < 400 for n in sizes)
        means = by_row(**{name: x.mean(axis=0) for name, x in draws.items()})
        outcomes.append((largest_z(problem, means, errors), bool(is_flagged)))
    return outcomes


def dynesty(problem, seeds):
    """The errors of means come from its own resampling of runs. Any warning is a flag."""
    from dynesty.utils import resample_run

    def means_of(results):
        draws = with_statistics(problem, nested.named(problem, results.samples))
        return by_row(**{name: results.importance_weights() @ x for name, x in draws.items()})

    outcomes = []
    for seed in range(seeds):
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            results = nested.run_dynesty(problem, seed)
        rng, means = np.random.default_rng(seed), means_of(results)
        z = abs(results.logz[-1] - problem.log_evidence) / results.logzerr[-1]
        if z <= WRONG:  # Otherwise the slow bootstrap can change nothing.
            again = [means_of(resample_run(results, rstate=rng)) for _ in range(RESAMPLES)]
            errors = {name: np.std([other[name] for other in again], ddof=1) for name in means}
            z = max(z, largest_z(problem, means, errors))
        draws = with_statistics(problem, nested.named(problem, results.samples))
        outcomes.append((z, bool(raised) or not all(map(np.ptp, draws.values()))))
    return outcomes
