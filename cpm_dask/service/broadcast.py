"""The worker plugin that carries a run's model or spec to every worker, late ones too.

Dask's memory manager undoes `scatter(broadcast=True)`, and a task's result is computed again when
its holder dies. A plugin does neither. Removing it is also how a run stops: `future.cancel()` would
leave a running task computing, whereas the plugin's event is polled at every temperature.

This module is imported on a worker's event loop, so it must stay light.
"""

import threading
from importlib import import_module
from typing import Any

from distributed import WorkerPlugin


class Broadcast(WorkerPlugin):
    """Opaque bytes, and a place where one worker's tasks share what they make of them."""

    def __init__(self, config: bytes, payload: bytes) -> None:
        self.config, self.payload = config, payload

    def setup(self, worker: Any) -> None:
        self.stop = threading.Event()
        self.lock = threading.RLock()
        self.shared: dict[str, Any] = {}

    def teardown(self, worker: Any) -> None:
        self.stop.set()


def run_task(task: str, *arguments: Any) -> Any:
    """Run a function of `worker/tasks.py` by name, so that the scheduler need not import it."""
    return import_module("cpm_dask.service.worker.tasks").perform(task, *arguments)
