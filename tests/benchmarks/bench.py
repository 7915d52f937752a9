"""The product beside its peers and its targets. Run it on a quiet machine: `make bench`."""

import os
import sys

from cpm_dask.service.client.forkserver import WORKER_ENVIRONMENT

# One thread for every library, and the allocator as the workers have it: both are read at start.
_ENVIRONMENT = WORKER_ENVIRONMENT | {"XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false"}


def main():
    if not _ENVIRONMENT.items() <= os.environ.items():
        os.execve(sys.executable, sys.orig_argv, os.environ | _ENVIRONMENT)
    from tests.benchmarks import cluster, kernels

    on_all_cores = [cluster.start_up, cluster.workers]
    on_one_core = [kernels.sweeps, kernels.variance_time, kernels.users_share, kernels.horseshoe]
    parts = {
        part.__name__: part
        for part in (*on_all_cores, *on_one_core, kernels.memory, kernels.growth)
    }
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"There is no benchmark {', '.join(unknown)}. There are {', '.join(parts)}.")
    for name, part in parts.items():
        if name in (sys.argv[1:] or parts):
            if part not in on_all_cores and hasattr(os, "sched_setaffinity"):
                os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
            part()
            sys.stdout.flush()


if __name__ == "__main__":
    main()
