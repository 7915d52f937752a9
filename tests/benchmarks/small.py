"""Variance × time on small posteriors, in processor time and through the public interface alone.

So it runs on any release: `python -m tests.benchmarks.small SECONDS FOLDER` imports the `cpm_dask`
in that folder.
"""

import json
import subprocess
import sys
import time

import numpy as np

from tests.benchmarks import report

FEWEST_PAIRS = 30


def measure(seconds):
    import cpm_dask as cpm
    from tests import problems
    from tests.benchmarks import suite

    models = {name: make().model for name, make in suite.SMALL.items()}
    models |= {f.__name__: f()[0] for f in (problems.mixture, problems.logistic, problems.normal)}
    models["two modes on a line"] = problems.two_modes()[0]
    figures = {}
    for name, model in models.items():
        cpm.run_pair(cpm.adapt(model, seed=0), 0)  # Compiles.
        began = time.process_time()
        spec, rows = cpm.adapt(model, seed=1), []
        adapted = time.process_time()
        while time.process_time() - adapted < seconds or len(rows) < FEWEST_PAIRS:
            rows.append(list(dict(cpm.run_pair(spec, len(rows)).estimate).values()))
        each = (time.process_time() - adapted) / len(rows)
        costs = np.var(rows, axis=0, ddof=1) * each
        figures[name] = {"costs": costs.tolist(), "adapting": adapted - began, "pairs": len(rows)}
    return figures


def in_a_new_process(seconds, *folder):
    command = [sys.executable, "-m", __name__, str(seconds), *folder]
    return json.loads(subprocess.check_output(command))


def small(options):
    ours, theirs = in_a_new_process(options.seconds / 12), {}
    if folder := options.against:
        theirs = options.saved.get(f"small in {folder}", lambda: in_a_new_process(5, folder))
    report.heading(
        "Variance × seconds of a pair: the geometric mean over the statistics",
        "Posterior", "Pairs", "Adaptation, s", "Variance × time", "The other's adaptation, s",
        "The other's variance × time", "Gain", "Least gain of a statistic",
    )  # fmt: skip
    for name, figures in ours.items():
        cells = [figures["pairs"], figures["adapting"], geometric_mean(figures["costs"])]
        if other := theirs.get(name):
            gains = np.divide(other["costs"], figures["costs"])
            cells += [other["adapting"], geometric_mean(other["costs"])]
            cells += [geometric_mean(gains), gains.min()]
        report.row(name, *cells, *[None] * (7 - len(cells)))


def geometric_mean(values):
    return np.exp(np.log(values).mean())


if __name__ == "__main__":
    sys.path[:0] = sys.argv[2:]
    print(json.dumps(measure(float(sys.argv[1]))))
