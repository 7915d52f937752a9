"""Whether trusted runs can be believed: on the traps, and on healthy posteriors."""

import argparse
import math
import sys
import time
from collections import Counter

import numpy as np

from cpm_dask.numerics.blas_threads import one_blas_thread
from tests.benchmarks import report, suite
from tests.benchmarks.calibration import peers
from tests.benchmarks.calibration.runs import runs_of
from tests.benchmarks.calibration.targets import TARGETS

FAR_OFF = 6
PAIRS = 24
STARVED_SECONDS = 0.3
MOST_RUNS_AN_ADAPTATION = 20
PEERS_SEEDS = {peers.nuts: 20, peers.dynesty: 3}


def chosen(makers, options):
    return [make() for name, make in makers.items() if name in (options.problems or makers)]


def counts(outcomes):
    """Right, flagged and wrong, from (largest z, is flagged) of each run."""
    flagged = sum(is_flagged for _, is_flagged in outcomes)
    wrong = sum(z > peers.WRONG and not is_flagged for z, is_flagged in outcomes)
    return len(outcomes) - flagged - wrong, flagged, wrong


def flags(outcomes):
    found = Counter(code for outcome in outcomes for code in outcome.warnings)
    return ", ".join(f"{code} {count}" for code, count in found.most_common())


def traps(options):
    budget = f"a budget of {options.budget:g} s" if options.budget < math.inf else "no budget"
    report.heading(
        f"The traps, with {budget}", "Trap", "Right", "Flagged", "Wrong", "Largest z if trusted",
        "Warnings", "Seconds",
    )  # fmt: skip
    failures = 0
    for trap in chosen(suite.TRAPS, options):
        began, seeds = time.process_time(), range(options.seeds)
        runs = [next(runs_of(trap, seed, PAIRS, options.budget)) for seed in seeds]
        right, flagged, wrong = counts([(run.largest_z, not run.trusted) for run in runs])
        failures += wrong
        seconds = round(time.process_time() - began)
        report.row(trap.name, right, flagged, wrong, worst_of(runs), flags(runs), seconds)
    return failures


def worst_of(runs):
    run = max((run for run in runs if run.trusted), key=lambda run: run.largest_z, default=None)
    return run and f"{run.largest_z:.1f} ({run.worst})"


def others(options):
    report.heading("The traps in other libraries: right, flagged, wrong", "Trap", "NUTS", "dynesty")
    for trap in chosen(suite.TRAPS, options):
        if trap.name == "short_chain":  # Its trap lies in settings that only this package has.
            continue
        cells = []
        for peer, seeds in PEERS_SEEDS.items():
            key = f"{peer.__name__} on the trap {trap.name}, {seeds} seeds"
            outcomes = options.saved.get(key, lambda p=peer, t=trap, n=seeds: p(t, n))
            cells.append(outcomes and ", ".join(map(str, counts(outcomes))))
        report.row(trap.name, *cells)
    return 0


def sample(problem, seconds, budget):
    """Runs for about so long. Adaptations take a third of the time, where that is enough."""
    next(runs_of(problem, 2**32, 2, STARVED_SECONDS))  # Compiles.
    runs, seed, end = [], 0, time.process_time() + seconds
    while time.process_time() < end:
        began = time.process_time()
        stream = runs_of(problem, seed, PAIRS, budget)
        runs.append(next(stream))
        until = min(end, began + 3 * (time.process_time() - began))
        for _ in range(MOST_RUNS_AN_ADAPTATION - 1):
            if time.process_time() < until and not math.isnan(runs[-1].largest_z):
                runs.append(next(stream))
        seed += 1
    return runs, seed


def share(values):
    values = [value for value in values if not math.isnan(value)]
    return f"{np.mean(values):.1%}" if values else None


def summary(runs):
    trusted = [run for run in runs if run.trusted]
    return (
        len(runs), share([not run.trusted for run in runs]),
        share([run.means_covered for run in trusted]),
        share([run.evidence_covered for run in trusted]), worst_of(runs), flags(runs),
    )  # fmt: skip


def coverage(options, title, budget):
    report.heading(
        title, "Target", "Adaptations", "Runs", "Flagged", "Means covered", "Evidence covered",
        "Largest z if trusted", "Warnings",
    )  # fmt: skip
    every, total = [], 0
    for problem in chosen(TARGETS, options):
        runs, adaptations = sample(problem, options.seconds, budget)
        every, total = every + runs, total + adaptations
        report.row(problem.name, adaptations, *summary(runs))
    report.row("All", total, *summary(every))
    return sum(run.trusted and run.largest_z > FAR_OFF for run in every)


def ample(options):
    return coverage(options, f"Ample: no budget, {PAIRS} pairs", math.inf)


def starved(options):
    title = f"Starved: tuned for a budget of {STARVED_SECONDS} s, {PAIRS} pairs"
    return coverage(options, title, STARVED_SECONDS)


def main():
    parts = {part.__name__: part for part in (traps, ample, starved, others)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help=f"any of {', '.join(parts)}; by default not others"
    )
    parser.add_argument("--problems", nargs="+", choices=suite.TRAPS | TARGETS, metavar="NAME")
    parser.add_argument("--seconds", type=float, default=20, help="processor time for each row")
    parser.add_argument("--seeds", type=int, default=20, help="for each trap")
    parser.add_argument("--budget", type=float, default=math.inf, help="seconds, for the traps")
    parser.add_argument("--saved", type=report.Saved, default=report.Saved(), metavar="FILE")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"There is no part {', '.join(unknown)}.")
    with one_blas_thread():
        wrong = sum(parts[name](options) for name in options.parts or list(parts)[:-1])
    if wrong:
        sys.exit(f"\n{wrong} trusted runs were far off.")


if __name__ == "__main__":
    main()
