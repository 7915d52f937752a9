"""One run on one worker: what its tasks share, and how their errors are sent back."""

import asyncio
import contextlib
import gc
import pickle
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, TypeVar, cast

from distributed import Worker

from cpm_dask.adaptation.precompile import precompile
from cpm_dask.errors import CpmError, ModelError, RunError, StoreError
from cpm_dask.numerics.blas_threads import one_blas_thread
from cpm_dask.numerics.cancellation import Cancelled, Watch, poll, watching
from cpm_dask.service.broadcast import Broadcast, spec_name
from cpm_dask.service.fingerprint import require_fingerprint
from cpm_dask.service.messages import Reply, RunConfig, call_collector
from cpm_dask.service.worker.call_monitor import CallMonitor
from cpm_dask.service.worker.run_threads import RunThread, RunThreads
from cpm_dask.smc.spec import Spec
from cpm_dask.store.location import with_retries
from cpm_dask.store.pair_writer import require_shared
from cpm_dask.target import Target

Value = TypeVar("Value")
_REPORT_INTERVAL = 0.5


class _Unfit(Exception):
    """Holds an error that is this worker's own, and not its task's."""


class RunContext:
    """The model and the spec, loaded once, and this worker's line to the scheduler."""

    def __init__(self, worker: Worker, broadcast: Broadcast) -> None:
        self.worker, self.stop, self.is_prepared = worker, broadcast.stop, False
        self._model, self._fingerprint = pickle.loads(broadcast.payload)
        broadcast.payload = b""
        #: In a run of many fits, each has a fingerprint of its own.
        self.has_fits = self._fingerprint is None
        self.config: RunConfig = pickle.loads(broadcast.config)
        self.loop: asyncio.AbstractEventLoop = worker.loop.asyncio_loop  # type: ignore[attr-defined]
        self.calls = CallMonitor(worker.address, self._trace)
        self._shared: dict[str, Any] = {}
        self._lock, self._own = threading.RLock(), threading.local()
        self._store_failed_at = -float("inf")
        patience = self.config.limits.call_patience
        self._threads = RunThreads(worker, self.stop, self.calls, patience, self._release)
        asyncio.run_coroutine_threadsafe(self._report_delays(), self.loop)

    def perform(self, work: Callable[[Watch], Any]) -> Reply:
        """Do some work that can be stopped or given up, and catch whatever it raises."""
        return self._threads.perform(
            lambda: Reply() if self.stop.is_set() else self.perform_here(work)
        )

    def _release(self) -> None:
        """Give back the memory, which also ends the model's pools."""
        self._model, self._shared = b"", {}
        vars(self).pop("_checked", None)
        gc.collect()

    def perform_here(self, work: Callable[[Watch], Any]) -> Reply:
        """`perform`, on this thread. Work that calls none of the user's code cannot hang."""
        thread = threading.current_thread()
        given_up = thread.given_up if isinstance(thread, RunThread) else self.stop
        watch = Watch(lambda: self.stop.is_set() or given_up.is_set(), call=self.calls.call)
        try:
            with watching(watch):
                return Reply(work(watch))
        except Cancelled:
            return Reply()
        except (_Unfit, StoreError) as raised:
            error = raised.args[0] if isinstance(raised, _Unfit) else raised
            address = self.worker.address
            return Reply(error=type(error)(f"Worker {address}: {error}"), unfit_worker=address)
        except CpmError as error:
            # A fresh error carries no frames, nor a cause that the scheduler could not unpickle.
            return Reply(error=type(error)(str(error)))
        except (Exception, SystemExit):
            return Reply(error=ModelError(f"An unexpected error:\n{traceback.format_exc()}"))
        finally:
            self.calls.stop_tracing()

    def once(self, name: str, make: Callable[[], Value]) -> Value:
        """Something that this worker's tasks share."""
        if name not in self._shared:
            with self._lock:
                if name not in self._shared:
                    self._shared[name] = make()
        value: Value = self._shared[name]
        return value

    def in_store(self, action: Callable[[], Value]) -> Value:
        """Use the store, waiting for a while if it is unreachable."""

        def note_failure() -> None:
            self._store_failed_at = time.monotonic()
            poll()

        return with_retries(action, self.config.limits.store_patience, note_failure)

    @property
    def target(self) -> Target:
        """This thread's model. A user's functions may write into one buffer, so each has a copy."""
        if not hasattr(self._own, "target"):
            is_users = self._checked.calls_user
            self._own.target = pickle.loads(self._model) if is_users else self._checked
        return cast(Target, self._own.target)

    @property
    def spec(self) -> Spec:
        """The frozen spec. A task that is here before it is sent back, and runs again."""
        broadcast = self.worker.plugins.get(spec_name(self.config.key))
        if not isinstance(broadcast, Broadcast):
            raise Cancelled
        if not hasattr(self._own, "spec"):
            spec = self.once("spec", lambda: pickle.loads(broadcast.payload))
            self._own.spec = spec.with_target(self.target)
        return cast(Spec, self._own.spec)

    def time_the_store(self) -> float:
        """The seconds of one request."""
        held, times = self.config.location, []
        for _ in range(3):
            began = time.monotonic()
            self.in_store(held.require)
            times.append(time.monotonic() - began)
        return min(times)

    def load_model(self) -> Any:
        """Check the store, and unpickle what was broadcast."""
        held = self.config.location
        self.in_store(lambda: require_shared(held.unheld, held.nonce))
        try:
            model = pickle.loads(self._model)
        except Exception as error:
            raise _Unfit(
                RunError(
                    f"It cannot load the model ({error!r}). Install the packages that the model "
                    "uses on every worker, in the client's versions. A module of your own that "
                    "holds a handle, a lock or an open file must be on each one's PYTHONPATH."
                )
            ) from error
        one_blas_thread()  # A worker without a nanny would use every core for each pair.
        return model

    def load_target(self) -> None:
        """Check this worker's copy of the model, and compile."""
        target: Target = self.load_model()
        # Under watches of their own, so that their draws count towards no pair.
        with watching(Watch(self.stop.is_set, call=self.calls.call)):
            try:
                require_fingerprint(target, self._fingerprint)
            except ModelError as error:
                raise _Unfit(error) from None
        with watching(Watch(self.stop.is_set)):
            precompile(target, self.config.settings)
        self._checked = self._own.target = target

    async def tell(self, action: str, *arguments: Any) -> Any:
        """Call the run's monitor on the scheduler. The answer is None if it cannot be reached."""
        with contextlib.suppress(OSError, RuntimeError):
            return await call_collector(
                self.worker.scheduler, "monitor", self.config.key, action, *arguments
            )

    def tell_and_wait(self, action: str, *arguments: Any) -> None:
        """`tell`, from a task's thread."""
        telling = self.tell(action, *arguments)
        with contextlib.suppress(TimeoutError):
            asyncio.run_coroutine_threadsafe(telling, self.loop).result(timeout=10)

    def _trace(self, call: Any) -> None:
        self.tell_and_wait("trace", self.worker.address, threading.get_ident(), call)

    async def _report_delays(self) -> None:
        was_delayed = False
        while not self.stop.is_set():
            slow, lacks_store = self.calls.all_slow(), time.monotonic() < self._store_failed_at + 2
            if slow or lacks_store or was_delayed:
                await self.tell("delay", self.worker.address, slow, lacks_store)
            was_delayed = bool(slow or lacks_store)
            await asyncio.sleep(_REPORT_INTERVAL)
