"""The everyday suite with no settings on two workers, beside nutpie and its own long runs."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy import stats

import cpm_dask as cpm
from tests.benchmarks import comparison, report

#: Those with an answer. The models themselves need PyMC.
NAMES = {path.stem for path in (Path(__file__).parent / "answers").glob("*.json")}
#: For coverage, a run's pairs are cut into runs of this many.
_PAIRS = 10
#: The most that nutpie makes, for they are all held in memory.
_DRAWS = 100_000


def nutpie_rate(name, model, saved):
    """The better of its two adaptations, over the whole budget.

    A few seconds of a chain would overstate that up to tenfold, where it sticks now and then.
    """

    def measure():
        import nutpie

        from tests.benchmarks import nuts

        problem = SimpleNamespace(parameters=[variable.name for variable in model.free_RVs])
        compiled, seconds = nutpie.compile_pymc_model(model), comparison.FULL_SECONDS
        ways = "diag", "low_rank"
        return [nuts.speed(compiled, problem, way, seconds, seconds, _DRAWS).rate for way in ways]

    return max(saved.get(f"nutpie on {name}", measure))


def covered(estimates, truths, errors):
    """By run of a few pairs and by statistic, whether the 95% interval holds the answer."""
    runs = estimates[: len(estimates) // _PAIRS * _PAIRS].reshape(-1, _PAIRS, len(truths))
    own = runs.var(axis=1, ddof=1) / _PAIRS
    freedom = (_PAIRS - 1) * (1 + errors**2 / own) ** 2  # Satterthwaite's
    widths = stats.t.ppf(0.975, freedom) * np.sqrt(own + errors**2)
    return np.abs(runs.mean(axis=1) - truths) < widths


def everyday(options):
    from tests.benchmarks.everyday import answer
    from tests.benchmarks.everyday.models import GROUP_SCALES, MODELS

    report.heading(
        f"The everyday suite: {options.seconds:g} s on {comparison.WORKERS} workers",
        "Model", "Parameters", "Pairs", "Grounds", "Warnings", "Largest z of a mean",
        "Largest error of an sd", "Covered", "Slowest", "Each core-second", "nutpie", "Ratio",
    )  # fmt: skip
    ratios, of_all, of_scales = [], [], []
    for name in (name for name in MODELS if name in (options.problems or MODELS)):
        model, rows = MODELS[name](), answer.stored(name)["rows"]
        peer, imported = nutpie_rate(name, model, options.saved), cpm.from_pymc(model)
        found, pairs, _ = comparison.run(imported, options.seconds, options.seed)
        if not found["estimates"]:
            report.row(name, imported.density.width, 0, None, report.codes(found))
            ratios.append(0.0)
            continue
        truths, errors, sds, _ = np.array(list(rows.values())).T
        ours = [[found["estimates"][row][key] for key in ("mean", "mcse", "sd")] for row in rows]
        means, mcse, own_sds = np.array(ours, dtype=float).T
        variables = [row.split("[")[0] for row in rows]
        is_free = np.isin(variables, [variable.name for variable in model.free_RVs])
        effective = np.where(is_free, (sds / mcse) ** 2, np.inf)
        rate = effective.min() / (comparison.WORKERS * options.seconds)
        ratios.append(rate / peer)
        hits = covered(pairs[list(rows)].to_numpy(), truths, errors)
        if found["trusted"]:
            of_all.append(hits.mean())
            of_scales.extend(hits[:, np.isin(variables, GROUP_SCALES[name])].ravel())
        report.row(
            name, imported.density.width, len(pairs), ", ".join(found["grounds"]),
            report.codes(found), f"{np.abs((means - truths) / np.hypot(mcse, errors)).max():.1f}",
            f"{np.abs(own_sds / sds - 1).max():.1%}", f"{hits.mean():.1%}",
            list(rows)[effective.argmin()], rate, peer, ratios[-1],
        )  # fmt: skip
    print(
        f"\nThe ratio's geometric mean is {stats.gmean(ratios):.2f} and its least value "
        f"{min(ratios):.2f}. In trusted runs, {np.mean(of_all):.1%} of the intervals cover, and "
        f"{np.mean(of_scales):.1%} of the {len(of_scales)} for group scales."
    )
