"""The Stan programs with no settings on two workers, beside CmdStan's own NUTS on two cores."""

import logging
import os
import re
import resource
import shutil
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

import cpm_dask as cpm
from cpm_dask.frontends.stan.toolchain import find_toolchain
from cpm_dask.smc.statistics import element_names
from tests.benchmarks import comparison, report
from tests.statistical import ROOT

PROGRAMS = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.stan"))}
#: CmdStan puts an executable beside its program.
_BUILT = ROOT / "build" / "stan"


def built(name):
    import cmdstanpy

    logging.getLogger("cmdstanpy").disabled = True
    tools, path = find_toolchain(), _BUILT / PROGRAMS[name].name
    os.environ["CXX"] = " ".join(tools.compiler)
    _BUILT.mkdir(parents=True, exist_ok=True)
    if not path.exists() or path.read_text() != PROGRAMS[name].read_text():
        shutil.copy(PROGRAMS[name], path)
    return cmdstanpy.CmdStanModel(stan_file=path, cpp_options={"PRECOMPILED_HEADERS": "true"})


def cmdstan(name, data, shapes):
    """From two chains with its defaults: each row's mean, mcse and sd; and the seconds they took.

    The seconds are those of the processor, for the warm-up and for each draw of one chain.
    """
    from arviz_stats.base import array_stats

    model, before = built(name), resource.getrusage(resource.RUSAGE_CHILDREN)
    data = {key: np.asarray(value) + 0 for key, value in data.items()}
    with tempfile.TemporaryDirectory() as folder:
        fit = model.sample(data, chains=2, seed=1, show_progress=False, output_dir=folder)
        after, draws = resource.getrusage(resource.RUSAGE_CHILDREN), fit.stan_variables()
        text = "".join(path.read_text() for path in Path(folder).glob("*.csv"))
        divergences = int(fit.divergences.sum())
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    warm_up, total = (
        sum(map(float, re.findall(rf"([\d.]+) seconds \({part}\)", text)))
        for part in ("Warm-up", "Total")
    )
    share = warm_up / total
    rows, axes = {}, {"chain_axis": 0, "draw_axis": 1}
    for variable, shape in shapes.items():
        x = draws[variable].reshape(2, -1, int(np.prod(shape)))
        columns = (
            x.mean(axis=(0, 1)),
            array_stats.mcse(x, **axes, method="mean"),
            x.std(axis=(0, 1)),
        )
        rows |= zip(element_names(variable, (*shape,)), np.transpose(columns).tolist(), strict=True)
    return {
        "rows": {row: values for row, values in rows.items() if values[2] > 0},
        "warm_up": share * seconds / 2,
        "sampling": (1 - share) * seconds,
        "divergences": divergences,
    }


def stan(options):
    from tests.benchmarks.everyday.models import DATA

    report.heading(
        f"Stan programs: {options.seconds:g} s on {comparison.WORKERS} workers", "Program",
        "Parameters", "Pairs", "Warnings", "Largest z of a mean", "Each core-second", "CmdStan",
        "Its divergences", "Ratio",
    )  # fmt: skip
    ratios = []
    for name in (name for name in PROGRAMS if name in (options.problems or PROGRAMS)):
        model = cpm.from_stan(PROGRAMS[name], data := DATA[name]())
        shapes = model.describe()["parameters"]
        peer = options.saved.get(f"CmdStan on {name}", lambda: cmdstan(name, data, shapes))  # noqa: B023
        means, errors, sds = np.transpose(list(peer["rows"].values()))
        # One chain has all the core-seconds that we have, and pays for one warm-up.
        total = comparison.WORKERS * options.seconds
        left = max(
            1 - peer["warm_up"] / total, peer["sampling"] / (peer["sampling"] + 2 * peer["warm_up"])
        )
        theirs = ((sds / errors) ** 2).min() / peer["sampling"] * left
        found, pairs, _ = comparison.run(model, options.seconds, options.seed)
        if not found["estimates"]:
            report.row(name, model.density.width, 0, report.codes(found))
            ratios.append(0.0)
            continue
        ours, mcse = np.array(
            [[found["estimates"][row][key] for row in peer["rows"]] for key in ("mean", "mcse")],
            float,
        )
        rate = ((sds / mcse) ** 2).min() / total
        ratios.append(rate / theirs)
        report.row(
            name, model.density.width, len(pairs), report.codes(found),
            f"{np.abs((ours - means) / np.hypot(mcse, errors)).max():.1f}", rate, theirs,
            peer["divergences"], ratios[-1],
        )  # fmt: skip
    print(f"\nThe ratio's geometric mean is {stats.gmean(ratios):.2f}.")
