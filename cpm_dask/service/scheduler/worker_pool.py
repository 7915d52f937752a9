"""One run's use of the workers: broadcasts, tasks that survive a lost worker, and stopping."""

import asyncio
import contextlib
import itertools
import logging
import pickle
import secrets
import time
from collections.abc import Callable
from concurrent.futures import CancelledError as FutureCancelled
from typing import Any

import dask
from distributed import Client, Future, KilledWorker, Scheduler
from distributed.core import Status

from cpm_dask.errors import ModelError, RunError
from cpm_dask.service.broadcast import Broadcast, run_task
from cpm_dask.service.messages import Reply, RunConfig

logger = logging.getLogger(__name__)

#: Dask gives a task up after a few of its workers have died. This many such rounds is no accident.
_KILLED_ROUNDS = 3
#: Seconds. Dask takes five minutes to give up a machine that vanished without a word.
_BROADCAST_PATIENCE = 600.0
#: Seconds for stragglers to reach their next temperature and leave a checkpoint.
_GRACE = 3.0


class WorkerPool:
    """The workers, as one run uses them."""

    def __init__(self, scheduler: Scheduler, client: Client, config: RunConfig) -> None:
        self._scheduler, self._client, self._config = scheduler, client, pickle.dumps(config)
        self._token = secrets.token_hex(4)
        self._broadcasts: dict[str, asyncio.Task[None]] = {}
        self._futures: set[Future[Reply]] = set()
        self._is_closed = False

    @property
    def threads(self) -> dict[str, int]:
        """The threads of each worker that is taking tasks."""
        workers = self._scheduler.workers
        return {name: w.nthreads for name, w in workers.items() if w.status == Status.running}

    async def broadcast(self, label: str, payload: bytes) -> str:
        """Give every worker these bytes, now and when it joins. Returns the name for tasks."""
        name = f"cpm-{label}-{self._token}"
        # If the run stops meanwhile, `close` still has to take back what was on its way.
        self._broadcasts[name] = asyncio.create_task(self._register(name, payload))
        await asyncio.shield(self._broadcasts[name])
        return name

    async def _register(self, name: str, payload: bytes) -> None:
        deadline = time.monotonic() + _BROADCAST_PATIENCE
        while not self._is_closed:
            try:
                await self._client.register_plugin(Broadcast(self._config, payload), name=name)
            except ImportError as error:
                raise RunError(f"A worker lacks cpm-dask ({error}). Install it there.") from None
            except OSError as error:  # A worker died as it was told.
                if time.monotonic() > deadline:
                    raise RunError(f"Cannot reach every worker: {error}") from None
                await asyncio.sleep(0.5)
            else:
                return

    async def _unregister(self, name: str) -> None:
        await asyncio.gather(self._broadcasts[name], return_exceptions=True)
        await self._client.unregister_worker_plugin(name)

    async def run(self, task: str, label: object, *arguments: Any, **options: Any) -> Any:
        """Run a task as one future, and return its value or raise its error."""

        def submit(key: str) -> Future[Reply]:
            return self._client.submit(run_task, task, *arguments, key=key, **options)

        return await self._run_until_done(f"cpm_{task}", label, submit)

    async def run_delayed(self, task: str, *arguments: Any) -> Any:
        """The same, as a `dask.delayed` task."""

        def submit(key: str) -> Future[Reply]:
            delayed = dask.delayed(run_task)(task, *arguments, dask_key_name=key)  # type: ignore[attr-defined]
            future: Future[Reply] = self._client.compute(delayed, priority=1)
            return future

        return await self._run_until_done(f"cpm_{task}", 0, submit)

    async def _run_until_done(
        self, kind: str, label: object, submit: Callable[[str], Future[Reply]]
    ) -> Any:
        """A task that is lost with its worker runs again from the same seed."""
        killed = 0
        for attempt in itertools.count():
            future = submit(f"{kind}-{label}-{self._token}-{attempt}")
            self._futures.add(future)
            reply, fetch = Reply(), asyncio.ensure_future(future)
            # Once the run has stopped, nobody asks how this ended, and asyncio would log that.
            fetch.add_done_callback(lambda done: done.cancelled() or done.exception())
            try:
                # Dask's client fetches all waiting results in one shared request. Cancelling one
                # waiter would cancel that request for every run, now and later.
                reply = await asyncio.shield(fetch)
            except KilledWorker:
                killed += 1
            except FutureCancelled:
                logger.info("%s was cancelled from outside, and runs again", future.key)
            except Exception as error:
                raise RunError(
                    f"A worker cannot run {kind} ({error!r}). Every machine needs the same "
                    "version of cpm-dask."
                ) from None
            # A future that is kept would be computed again when its worker leaves.
            self._futures.discard(future)
            future.release()
            if reply.error is not None:
                raise reply.error
            if reply.value is not None:
                return reply.value
            if killed == _KILLED_ROUNDS:
                raise ModelError(
                    "Every worker that ran it died. Does it run out of memory, or crash?"
                )
            await asyncio.sleep(0.1)
        raise AssertionError

    async def close(self) -> None:
        """Stop every task of the run, and take its broadcasts back."""
        self._is_closed = True
        removals = asyncio.gather(*map(self._unregister, self._broadcasts), return_exceptions=True)
        # A worker that is unreachable or gone must not hold the run up.
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_GRACE):
                await asyncio.shield(removals)
                while self.threads and not all(future.done() for future in self._futures):
                    await asyncio.sleep(0.01)
        for future in self._futures:
            future.release()
        self._futures.clear()
