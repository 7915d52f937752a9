"""The workers of one run: checking each as it joins, and keeping tasks away from the unfit.

A worker takes part once it has the run's software, sees the store, has shown that its model gives
the client's values, and has compiled. Until then, and while it is paused, it is left out.
"""

import asyncio
import pickle
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from distributed import Client, Scheduler
from distributed.core import Status
from distributed.scheduler import WorkerState

from cpm_dask.errors import CpmError, ModelError, RunError, StoreError
from cpm_dask.service.broadcast import Broadcast, spec_name
from cpm_dask.service.messages import Reply, RunConfig
from cpm_dask.service.scheduler import dask_internals
from cpm_dask.service.scheduler.task_runner import TaskRunner
from cpm_dask.service.software import PYTHON, SOFTWARE, mismatch, probe, python_of

#: Dask gives a task up after a few of its workers have died. This many such rounds is no accident.
_KILLED_ROUNDS = 3
#: Seconds until a worker that could not use the store is tried again.
_STORE_RETRY = 30.0
#: Seconds until a task that waits on a paused worker is moved.
_PAUSE_PATIENCE = 2.0
#: Seconds without a heartbeat that are worth a mention.
_SILENCE = 20.0


async def software_error(client: Client, worker: WorkerState) -> RunError | None:
    """Why a worker's software will not do, if it will not."""
    found = python_of(worker.versions)
    if found == PYTHON:
        answers = await client.run(probe(), workers=[worker.address], on_error="ignore")
        if (found := answers.get(worker.address)) is None:
            raise OSError(f"Worker {worker.address} does not answer.")
    return None if found == SOFTWARE else mismatch(f"Worker {worker.address}", found)


@dataclass
class _Member:
    state: WorkerState
    joined: float = field(default_factory=time.monotonic)
    last_running: float = field(default_factory=time.monotonic)
    admission: asyncio.Task[None] = field(init=False)
    is_prepared: bool = False
    has_spec: bool = False
    #: The seconds of one request to the store.
    latency: float = 0.0
    refusal: CpmError | None = None


class WorkerPool:
    """The workers, as one run uses them. The attributes are as of the last `refresh`."""

    def __init__(
        self, scheduler: Scheduler, client: Client, config: RunConfig, model: bytes
    ) -> None:
        self._scheduler, self._client, self.key = scheduler, client, config.key
        self._model = Broadcast(model, pickle.dumps(config))
        self._spec: asyncio.Future[Broadcast] = asyncio.get_running_loop().create_future()
        self._runner = TaskRunner(scheduler, client, config)
        self._plugins = dask_internals.WorkerPlugins(scheduler)
        self._members: dict[str, _Member] = {}
        self._has_ready, self._has_worked, self._is_closed = asyncio.Event(), False, False
        self._lost_preparing: list[float] = []
        self._refresh_is_due = False
        #: Called after a worker has become ready or unfit, and with each that is lost.
        self.on_change: Callable[[], None] = lambda: None
        self.on_loss: Callable[[str], None] = lambda address: None
        #: The workers that take tasks, those that soon will, and why the others do not.
        self.ready: list[str] = []
        self.preparing: list[str] = []
        self.left_out: dict[str, str] = {}
        #: The threads of the ready workers, and of the preparing ones too.
        self.threads = self.expected_threads = 0
        #: Set when no worker can take part, and waiting is unlikely to help.
        self.error: CpmError | None = None

    def refresh(self) -> None:
        """Notice the workers that have joined, left, paused or gone on."""
        workers, now = self._scheduler.workers, time.monotonic()
        if self._is_closed:
            return
        for address, member in list(self._members.items()):
            if workers.get(address) is not member.state:
                self._forget(address)
        self.ready, self.preparing, self.left_out = [], [], {}
        for address, state in workers.items():
            if (known := self._members.get(address)) is None:
                self._admit(known := self._members.setdefault(address, _Member(state)))
            if known.refusal is not None:
                self.left_out[address] = str(known.refusal)
            elif state.status == Status.paused:
                self.left_out[address] = _paused(state)
                if now > known.last_running + _PAUSE_PATIENCE:
                    self._move_waiting_tasks(known)
            elif state.status in (Status.init, Status.running):
                known.last_running = now
                is_ready = known.has_spec if self._spec.done() else known.is_prepared
                (self.ready if is_ready else self.preparing).append(address)
        self.threads = sum(workers[address].nthreads for address in self.ready)
        self.expected_threads = self.threads + sum(workers[a].nthreads for a in self.preparing)
        (self._has_ready.set if self.ready else self._has_ready.clear)()
        refusals = [member.refusal for member in self._members.values()]
        if refusals and all(refusals) and not self._has_worked:
            self.error = refusals[0]

    @property
    def idle_threads(self) -> dict[str, int]:
        """For each worker that has the model, its threads that have no task of any client."""
        return {
            address: max(0, member.state.nthreads - len(member.state.processing))
            * (member.state.status == Status.running)
            for address, member in self._members.items()
            if member.is_prepared
        }

    @property
    def latency(self) -> float:
        """The seconds that a typical worker waits for the store's answer."""
        return statistics.median([self._members[a].latency for a in self.ready] or [0.0])

    @property
    def queued(self) -> int:
        """The workers that cannot load the model yet, as other tasks have all their threads."""
        states = (self._members[address].state for address in self.preparing)
        return sum(len(state.processing) > state.nthreads for state in states)

    @property
    def compiling(self) -> int:
        """The workers that are loading, checking and compiling the model."""
        unprepared = sum(not self._members[address].is_prepared for address in self.preparing)
        return max(0, unprepared - self.queued)

    @property
    def silent(self) -> str | None:
        """A worker that has stopped sending heartbeats, in words. Dask gives it up much later."""
        states = (member.state for member in self._members.values() if not member.refusal)
        state = min(states, key=lambda state: state.last_seen, default=None)
        if state is None or (seconds := time.time() - state.last_seen) < _SILENCE:
            return None
        return f"worker {state.address}, which has been silent for {seconds:.0f} s"

    def broadcast_spec(self, spec: bytes) -> None:
        """Give every worker the spec, now and when it joins. Until it has, it is not ready."""
        self._spec.set_result(Broadcast(spec))
        self.refresh()

    async def run(self, task: str, *arguments: Any) -> Any:
        """Return a task's value or raise its error. If it is lost, it runs again from its seed."""
        deaths = failed = 0
        while True:
            while not self.ready:
                await self._has_ready.wait()
            # A list of every worker costs time. A task that strays is sent back, and runs again.
            is_choosy = bool(self.preparing or self.left_out)
            placement = {"workers": self.ready, "allow_other_workers": True} if is_choosy else {}
            reply = Reply()
            try:
                reply = await self._runner.attempt(task, *arguments, **placement)
            except RunError:  # It may have strayed to a worker with other software.
                if (failed := failed + 1) >= _KILLED_ROUNDS and not self.left_out:
                    raise
            if reply.value is not None:
                return reply.value
            deaths += reply.deaths
            if deaths >= _KILLED_ROUNDS * (self._scheduler.allowed_failures + 1):
                raise _killed("ran it")
            if reply.error is not None:
                if reply.unfit_worker is None:
                    raise reply.error
                if (member := self._members.get(reply.unfit_worker)) and not member.refusal:
                    self._refuse(member, reply.error)
            await asyncio.sleep(0.1)
            self._announce()

    async def close(self, grace: float) -> None:
        """Stop every task of the run. No worker can hold that up for more than `grace` seconds."""
        self._is_closed, self.preparing, deadline = True, [], time.monotonic() + grace
        for member in self._members.values():
            member.admission.cancel()
        await asyncio.wait([self._plugins.remove_all()], timeout=grace)
        await self._runner.close(deadline - time.monotonic() if self._scheduler.workers else 0)
        self._model, self._members = Broadcast(b""), {}
        self._spec = asyncio.get_running_loop().create_future()

    def _admit(self, member: _Member, delay: float = 0.0) -> None:
        async def admit() -> None:
            await asyncio.sleep(delay)
            while True:
                try:
                    await self._prepare(member)
                except OSError:  # If it is dead, `refresh` will find it gone.
                    await asyncio.sleep(0.5)
                except Exception as error:
                    unexpected = RunError(f"Worker {member.state.address}: {error!r}")
                    self._refuse(member, error if isinstance(error, CpmError) else unexpected)
                    return
                else:
                    return

        member.admission = asyncio.create_task(admit())

    async def _prepare(self, member: _Member) -> None:
        address = member.state.address
        if error := await software_error(self._client, member.state):
            raise error
        await self._plugins.add(address, self.key, self._model)
        while (reply := await self._runner.attempt("prepare", workers=[address])).value is None:
            if reply.error is not None:
                raise reply.error
            await asyncio.sleep(0.5)
        member.is_prepared, member.refusal, self._has_worked = True, None, True
        member.latency = reply.value
        self._lost_preparing.clear()
        self._announce()
        await self._plugins.add(address, spec_name(self.key), await asyncio.shield(self._spec))
        member.has_spec = True
        self._announce()

    def _refuse(self, member: _Member, error: CpmError) -> None:
        was_working = member.is_prepared
        member.is_prepared, member.has_spec, member.refusal = False, False, error
        member.admission.cancel()
        if isinstance(error, StoreError):
            self._admit(member, _STORE_RETRY)
        if was_working and all(each.refusal for each in self._members.values()):
            self.error = error
        self._announce()

    def _announce(self) -> None:
        """Refresh once, for all the changes in this turn of the event loop."""

        def announce() -> None:
            self._refresh_is_due = False
            self.refresh()
            self.on_change()

        if not self._refresh_is_due:
            self._refresh_is_due = True
            asyncio.get_running_loop().call_soon(announce)

    def _forget(self, address: str) -> None:
        member, lost = self._members.pop(address), self._lost_preparing
        member.admission.cancel()
        self._plugins.forget(address)
        self.on_loss(address)
        # Workers that were there together count as one round.
        if address in self.preparing and not self.ready and member.joined > max(lost, default=0):
            lost.append(time.monotonic())
            if len(lost) >= _KILLED_ROUNDS and not self._has_worked:
                self.error = _killed("loaded the model")

    def _move_waiting_tasks(self, member: _Member) -> None:
        for task in member.state.processing - member.state.executing.keys():
            if member.is_prepared and (future := self._runner.futures.get(task.key)):
                asyncio.ensure_future(future.cancel())  # noqa: RUF006


def _killed(action: str) -> ModelError:
    return ModelError(f"Every worker that {action} died. Does it run out of memory, or crash?")


def _paused(worker: WorkerState) -> str:
    used, limit = worker.memory.process / 2**20, (worker.memory_limit or 0) / 2**20
    advice = (
        f", with {used:,.0f} of its {limit:,.0f} MiB of memory in use. Raise its --memory-limit"
    )
    return f"Worker {worker.address} is paused{advice if limit else ''}."
