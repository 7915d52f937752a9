"""A run's own threads on a worker. Each does the work of one of Dask's, which waits for it.

So Dask's thread can walk away from a call that never returns. And whatever the run's threads hold
or have started is the run's own, and ends with it.
"""

import asyncio
import ctypes
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any

from distributed import Worker
from distributed.core import Status

from cpm_dask.numerics.cancellation import Cancelled
from cpm_dask.service import children
from cpm_dask.service.broadcast import Broadcast


class RunThread(children.Parent):
    """It does one piece of work at a time."""

    def __init__(self) -> None:
        super().__init__(name="cpm-run", daemon=True)
        self.given_up = threading.Event()
        self._work: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()
        self.start()

    def run(self) -> None:
        while self._do_next():
            pass

    def _do_next(self) -> bool:
        if (item := self._work.get()) is not None:
            try:
                item[1].set_result(item[0]())
            except BaseException as error:
                item[1].set_exception(error)
        return item is not None

    def submit(self, work: Callable[[], Any]) -> Future[Any]:
        """After any that it has."""
        self._work.put((work, future := Future[Any]()))
        return future

    def close(self) -> None:
        """Have it end once its work is done."""
        self._work.put(None)

    def abandon(self) -> None:
        """Raise `Cancelled` in it, as soon as it runs any Python; and kill what it may wait for."""
        self.given_up.set()
        self.close()
        ctypes.pythonapi.PyThreadState_SetAsyncExc(
            ctypes.c_ulong(self.ident or 0), ctypes.py_object(Cancelled)
        )
        children.end(self.programs)


@contextmanager
def unprofiled(worker: Worker) -> Iterator[None]:
    """Hide this thread from Dask's profiler, which would hold the GIL only to see it wait."""
    with worker.active_threads_lock:
        key = worker.active_threads.pop(threading.get_ident(), None)
    try:
        yield
    finally:
        if key is not None:
            with worker.active_threads_lock:
                worker.active_threads[threading.get_ident()] = key


async def restart_unless_it_ends(worker: Worker, thread: RunThread, due: float) -> None:
    """Only a new process is rid of a stuck thread. Wait until that loses nothing."""
    while worker.nanny and thread.is_alive() and worker.status in (Status.running, Status.paused):
        has_runs = any(isinstance(plugin, Broadcast) for plugin in worker.plugins.values())
        if time.monotonic() > due and not (has_runs or worker.state.tasks):
            children.end(children.of_process())
            await worker.close_gracefully(restart=True, reason="cpm-call-never-returned")
        await asyncio.sleep(0.25)
