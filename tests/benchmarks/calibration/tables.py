"""Whether trusted runs can be believed: on the traps, and on healthy posteriors."""

import argparse
import math
import multiprocessing
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from cpm_dask.numerics.blas_threads import one_blas_thread
from tests.benchmarks import report, suite
from tests.benchmarks.calibration import peers
from tests.benchmarks.calibration.runs import runs_of
from tests.benchmarks.calibration.targets import TARGETS

FAR_OFF = 6
PAIRS = 24
#: About a fifth of what a run with no budget takes; 0.4 s for the other targets.
STARVED_SECONDS = {"eight_schools": 1, "ridges": 2, "horseshoe": 2, "centred_schools": 2}
STARVED_SECONDS |= {"ode": 4, "intercepts": 4, "latent_gp": 4, "constrained": 1}
MOST_RUNS_AN_ADAPTATION = 20
PEERS_SEEDS = {peers.nuts: 20, peers.dynesty: 3}


def chosen(makers, options):
    return [name for name in makers if name in (options.problems or makers)]


def in_processes(function, names, options):
    """`function(name)` for each name, in order."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.processes, context) as pool:
        yield from pool.map(partial(on_one_thread, function), names)


def on_one_thread(function, name):
    with one_blas_thread():
        return function(name)


def counts(outcomes):
    """Right, flagged and wrong, from (largest z, is flagged) of each run."""
    flagged = sum(is_flagged for _, is_flagged in outcomes)
    wrong = sum(z > peers.WRONG and not is_flagged for z, is_flagged in outcomes)
    return len(outcomes) - flagged - wrong, flagged, wrong


def flags(outcomes):
    found = Counter(code for outcome in outcomes for code in outcome.warnings)
    found.update("(a false mark)" for outcome in outcomes if outcome.false_marks)
    return ", ".join(f"{code} {count}" for code, count in found.most_common())


def traps(options, makers=suite.TRAPS, title="The traps"):
    budget = f"a budget of {options.budget:g} s" if options.budget < math.inf else "no budget"
    report.heading(
        f"{title}, with {budget}", "Trap", "Right", "Flagged", "Wrong", "Evidence covered",
        "Largest z if trusted", "Warnings",
    )  # fmt: skip
    failures, trusted = 0, []
    names, run = chosen(makers, options), partial(trap_runs, options.seeds, options.budget)
    for name, runs in zip(names, in_processes(run, names, options), strict=True):
        right, flagged, wrong = counts([(run.largest_z, not run.trusted) for run in runs])
        failures, own = failures + wrong, [run.evidence_covered for run in runs if run.trusted]
        trusted += own
        report.row(name, right, flagged, wrong, share(own), worst_of(runs), flags(runs))
    print(f"\nOf all the trusted intervals for the evidence, {share(trusted)} cover.")
    return failures


def hard(options):
    return traps(options, suite.HARD | suite.HARD_IMPORTED, "Modes, labels and latents")


def trap_runs(seeds, budget, name):
    trap = suite.PROBLEMS[name]()
    return [next(runs_of(trap, seed, PAIRS, budget)) for seed in range(seeds)]


def worst_of(runs):
    run = max((run for run in runs if run.trusted), key=lambda run: run.largest_z, default=None)
    return run and f"{run.largest_z:.1f} ({run.worst})"


def others(options):
    report.heading("The traps in other libraries: right, flagged, wrong", "Trap", "NUTS", "dynesty")
    for trap in (suite.TRAPS[name]() for name in chosen(suite.TRAPS, options)):
        if trap.name == "short_chain":  # Its trap lies in settings that only this package has.
            continue
        cells = []
        for peer, seeds in PEERS_SEEDS.items():
            key = f"{peer.__name__} on the trap {trap.name}, {seeds} seeds"
            outcomes = options.saved.get(key, lambda p=peer, t=trap, n=seeds: p(t, n))
            cells.append(outcomes and ", ".join(map(str, counts(outcomes))))
        report.row(trap.name, *cells)
    return 0


def sample(seconds, is_starved, name):
    """Runs for about so long. Adaptations take a third of the time, where that is enough."""
    problem = TARGETS[name]()
    budget = STARVED_SECONDS.get(name, 0.4) if is_starved else math.inf
    pairs = PAIRS * (2 if len(problem.means) >= 1000 else 1)
    next(runs_of(problem, 2**32, 2, 0.3))  # Compiles.
    runs, seed, end = [], 0, time.process_time() + seconds
    while time.process_time() < end:
        began = time.process_time()
        stream = runs_of(problem, seed, pairs, budget)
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


def coverage(options, title, is_starved):
    report.heading(
        title, "Target", "Adaptations", "Runs", "Flagged", "Means covered", "Evidence covered",
        "Largest z if trusted", "Warnings",
    )  # fmt: skip
    every, total = [], 0
    names, run = chosen(TARGETS, options), partial(sample, options.seconds, is_starved)
    for name, (runs, adaptations) in zip(names, in_processes(run, names, options), strict=True):
        every, total = every + runs, total + adaptations
        report.row(name, adaptations, *summary(runs))
    report.row("All", total, *summary(every))
    return sum(run.trusted and run.largest_z > FAR_OFF for run in every)


def ample(options):
    return coverage(options, "Ample: no budget", is_starved=False)


def starved(options):
    return coverage(options, "Starved: tuned for a short budget", is_starved=True)


def main():
    parts = {part.__name__: part for part in (traps, ample, starved, hard, others)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help=f"any of {', '.join(parts)}; by default the first three"
    )
    parser.add_argument("--problems", nargs="+", choices=suite.PROBLEMS | TARGETS, metavar="NAME")
    parser.add_argument("--seconds", type=float, default=20, help="processor time for each row")
    parser.add_argument("--processes", type=int, help="by default one for each core")
    parser.add_argument("--seeds", type=int, default=20, help="for each trap")
    parser.add_argument("--budget", type=float, default=math.inf, help="seconds, for the traps")
    parser.add_argument("--saved", type=report.Saved, default=report.Saved(), metavar="FILE")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"There is no part {', '.join(unknown)}.")
    with one_blas_thread():
        wrong = sum(parts[name](options) for name in options.parts or list(parts)[:3])
    if wrong:
        sys.exit(f"\n{wrong} trusted runs were far off.")
