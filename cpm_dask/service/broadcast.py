"""The worker plugin that carries a run's model or spec to every worker, late ones too.

Dask's memory manager undoes `scatter(broadcast=True)`, and a task's result is computed again when
its holder dies. A plugin does neither. Removing it is also how a run stops: `future.cancel()` would
leave a running task computing, whereas the plugin's event is polled at every temperature.

This module is imported on a worker's event loop, so it must stay light.
"""

import threading
from typing import Any

from distributed import WorkerPlugin


class Broadcast(WorkerPlugin):
    """Opaque bytes, and a place where one worker's tasks share what they make of them."""

    def __init__(self, order: bytes, payload: bytes) -> None:
        self.order, self.payload = order, payload

    def setup(self, worker: Any) -> None:
        self.stop = threading.Event()
        self.lock = threading.RLock()
        self.shared: dict[str, Any] = {}

    def teardown(self, worker: Any) -> None:
        self.stop.set()
