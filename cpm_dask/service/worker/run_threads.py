"""A run's own threads on a worker. Each does the work of one of Dask's, which waits for it.

So Dask's thread can walk away from a call that never returns. And whatever the run's threads hold
or have started is the run's own, and ends with it.
"""

import asyncio
import ctypes
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, InvalidStateError
from contextlib import contextmanager, suppress
from queue import SimpleQueue

from distributed import Worker
from distributed.core import Status

from cpm_dask.errors import CallFailure
from cpm_dask.numerics.cancellation import Cancelled
from cpm_dask.service import children
from cpm_dask.service.broadcast import Broadcast
from cpm_dask.service.messages import Reply, SlowCall
from cpm_dask.service.worker.call_monitor import CallMonitor

Work = Callable[[], Reply]
_CHECK_INTERVAL = 0.5
#: A call hangs once it has outlasted the run's patience, and this multiple of its expected time.
_HANG_FACTOR = 100
#: Seconds for which work is waited for, after its run has stopped.
_LAST_CALL = 3.0
#: A thread that waits for the GIL wakes once in each switch interval. Hundreds of them would do
#: nothing else, so the interval is at least this many seconds for each.
_SWITCH_SECONDS = 2.5e-4


class RunThread(children.Parent):
    """It does one piece of work at a time."""

    def __init__(self) -> None:
        super().__init__(name="cpm-run", daemon=True)
        self.given_up, self._reply = threading.Event(), Future[Reply]()
        self._work: SimpleQueue[Work | None] = SimpleQueue()
        self.start()

    def run(self) -> None:
        with suppress(Cancelled):
            while self._do_next():
                pass

    def _do_next(self) -> bool:
        if (work := self._work.get()) is not None:
            try:
                self.answer(work())
            except BaseException as error:  # Whoever waits must not wait for ever.
                with suppress(InvalidStateError):
                    self._reply.set_exception(error)
        return work is not None

    def submit(self, work: Work) -> Future[Reply]:
        """While it has none."""
        self._reply = Future()
        self._work.put(work)
        return self._reply

    def answer(self, reply: Reply) -> None:
        """The first answer stands."""
        with suppress(InvalidStateError):
            self._reply.set_result(reply)

    def close(self) -> None:
        """Have it end once its work is done."""
        self._work.put(None)

    def abandon(self, reply: Reply) -> None:
        """Raise `Cancelled` in it, as soon as it runs any Python; and kill what it may wait for."""
        self.given_up.set()
        self.answer(reply)
        self.close()
        ctypes.pythonapi.PyThreadState_SetAsyncExc(
            ctypes.c_ulong(self.ident or 0), ctypes.py_object(Cancelled)
        )
        children.end(self.programs)


class RunThreads:
    """As many as are needed at once, and one that watches them. `on_end` comes after the last."""

    def __init__(
        self, worker: Worker, stop: threading.Event, calls: CallMonitor, patience: float,
        on_end: Callable[[], None],
    ) -> None:  # fmt: skip
        self._worker, self._stop, self._calls, self._patience = worker, stop, calls, patience
        self._all, self._idle, self._lock = list[RunThread](), list[RunThread](), threading.Lock()
        sys.setswitchinterval(max(sys.getswitchinterval(), _SWITCH_SECONDS * worker.state.nthreads))
        threading.Thread(target=self._watch, args=[on_end], name="cpm-watch", daemon=True).start()

    def perform(self, work: Work) -> Reply:
        """Its reply; or, if it is given up, another."""
        if isinstance(threading.current_thread(), RunThread):
            return work()
        with self._lock:
            if self._stop.is_set():
                return Reply()
            if not self._idle:
                self._all.append(RunThread())
                self._idle.append(self._all[-1])
            future = (thread := self._idle.pop()).submit(work)
        reply = future.result()
        with self._lock:
            self._idle += [thread] * (not thread.given_up.is_set())
        return reply

    def _watch(self, on_end: Callable[[], None]) -> None:
        while not self._stop.wait(_CHECK_INTERVAL):
            for thread in self._all.copy():
                call = self._calls.slow(thread.ident or 0)
                if call and call.seconds > max(
                    self._patience, _HANG_FACTOR * call.expected_seconds
                ):
                    self._give_up(thread, Reply(error=_hung(call)))
        self._end()
        on_end()
        children.end(program for thread in self._all for program in thread.programs)

    def _end(self) -> None:
        with self._lock:  # No work comes after this.
            deadline = time.monotonic() + _LAST_CALL
        for thread in self._all:
            thread.close()
        while busy := [t for t in self._all if t.is_alive() and not t.given_up.is_set()]:
            busy[0].join(_CHECK_INTERVAL)
            for thread in busy if time.monotonic() > deadline else ():
                self._give_up(thread, Reply())
                thread.answer(Reply())  # In our own code, it stops at its next poll.

    def _give_up(self, thread: RunThread, reply: Reply) -> None:
        """If it is still in a call of the user's code."""
        with self._lock:
            if (began := self._calls.give_up(thread.ident or 0)) is None:
                return
            thread.abandon(reply)
        loop = self._worker.loop.asyncio_loop  # type: ignore[attr-defined]
        restart = _restart_unless_it_ends(self._worker, thread, began + self._patience)
        with suppress(RuntimeError):  # The worker has closed.
            asyncio.run_coroutine_threadsafe(restart, loop)


def _hung(call: SlowCall) -> CallFailure:
    return CallFailure(
        call.complaint(f"where about {call.expected_seconds:.2g} s is usual")
        + " If it does need so long, raise the Dask setting cpm.call-patience, and resume."
    )


async def _restart_unless_it_ends(worker: Worker, thread: RunThread, due: float) -> None:
    """Only a new process is rid of a stuck thread. Wait until that loses nothing."""
    while worker.nanny and thread.is_alive() and worker.status in (Status.running, Status.paused):
        has_runs = any(isinstance(plugin, Broadcast) for plugin in worker.plugins.values())
        if time.monotonic() > due and not (has_runs or worker.state.tasks):
            children.end(children.of_process())
            await worker.close_gracefully(restart=True, reason="cpm-call-never-returned")
        await asyncio.sleep(0.25)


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
