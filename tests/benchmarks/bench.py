"""The product beside its peers. Run it on a quiet machine: `make bench`."""

import argparse
import os
import sys

from cpm_dask.service.client.forkserver import WORKER_ENVIRONMENT

# One thread for every library, and the allocator as the workers have it: both are read at start.
_ENVIRONMENT = WORKER_ENVIRONMENT | {"XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false"}


def main():
    if not _ENVIRONMENT.items() <= os.environ.items():
        os.execve(sys.executable, sys.orig_argv, os.environ | _ENVIRONMENT)
    from tests.benchmarks import (
        cluster,
        comparison,
        graph_peer,
        imported,
        kernels,
        latents,
        many_fits,
        report,
        slow_likelihood,
        standing,
        suite,
    )
    from tests.benchmarks.everyday import race
    from tests.benchmarks.stan.race import stan

    with_options = [race.everyday, comparison.posteriors, comparison.evidence, imported.pymc]
    with_options += [stan, latents.traps, latents.compound]
    with_options += [standing.many_runs, standing.many_rows, standing.many_values, standing.distant]
    with_options += [slow_likelihood.busy, slow_likelihood.threads, slow_likelihood.calls]
    with_options += [slow_likelihood.crowd]
    with_options += [many_fits.small_fits, many_fits.thousands_of_fits]
    with_options += [many_fits.cross_validation, many_fits.averages]
    on_all_cores = [cluster.start_up, cluster.workers]
    on_one_core = [kernels.users_share, kernels.sweeps, kernels.variance_time, kernels.horseshoe]
    on_one_core += [kernels.memory, kernels.growth, graph_peer.bdgraph]
    parts = {part.__name__: part for part in (*with_options, *on_all_cores, *on_one_core)}

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--problems", nargs="+", metavar="NAME", help="of either suite")
    parser.add_argument("--seconds", type=float, default=comparison.FULL_SECONDS, help="a budget")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--seeds", type=int, default=20, help="for each of the traps")
    parser.add_argument("--runs", type=int, default=200, help="on the cluster that stands")
    parser.add_argument(
        "--saved", type=report.Saved, default=report.Saved(), metavar="FILE",
        help="keep the peers' figures in this JSON file, and measure only those that it lacks",
    )  # fmt: skip
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"There is no benchmark {', '.join(unknown)}. There are {', '.join(parts)}.")
    if unknown := set(options.problems or ()) - {*suite.PROBLEMS, *race.NAMES}:
        parser.error(f"There is no problem {', '.join(unknown)}.")
    for name, part in parts.items():
        if name in (options.parts or parts):
            if part in on_one_core and hasattr(os, "sched_setaffinity"):
                os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
            part(options) if part in with_options else part()
            sys.stdout.flush()


if __name__ == "__main__":
    main()
