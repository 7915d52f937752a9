"""Forking the local cluster's workers from one process that has already made their imports.

Most of a worker's start goes to imports. This changes the environment and `multiprocessing` for
the whole process, which a library must not do: only the command line asks for it.
"""

import os
import sys

#: Read as a worker's process starts. Dask would have glibc return freed memory at once, which makes
#: NumPy's temporaries fault their pages in at every call.
WORKER_ENVIRONMENT = {
    "MALLOC_TRIM_THRESHOLD_": str(2**28),
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}


def start_forkserver(*modules: str) -> None:
    """Begin importing what every worker needs, and these modules. Forking is safe on Linux only."""
    if sys.platform != "linux":
        return
    from multiprocessing import forkserver

    os.environ.update(WORKER_ENVIRONMENT)
    # A file such as statistics.py in the working directory must not stand in for a library.
    os.environ["PYTHONSAFEPATH"] = "1"
    forkserver.set_forkserver_preload(["cpm_dask.service.client.forkserver_preload", *modules])
    try:
        forkserver.ensure_running()
    except OSError:  # Its socket cannot be made, as under a very long TMPDIR. Workers are spawned.
        return
    import dask.config

    dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"})
