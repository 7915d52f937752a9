"""What workers run. `perform` turns each task's value or error into a `Reply`.

A task never raises, and has no secret among its arguments: Dask would log both.
"""

import contextlib
import pickle
import time
import traceback
from collections.abc import Callable
from typing import Any, TypeVar

from distributed import get_worker

from cpm_dask.analysis.records import COLUMN, make_record
from cpm_dask.errors import CpmError, ModelError, RunError
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.blas_threads import one_blas_thread
from cpm_dask.numerics.cancellation import Cancelled, Watch, poll, watching
from cpm_dask.numerics.random_streams import Purpose
from cpm_dask.sampling.adaptation.executor import LocalExecutor
from cpm_dask.sampling.adaptation.tuning import tune
from cpm_dask.sampling.adaptation.warm_up import warm_up
from cpm_dask.sampling.coupling.pair import Chains
from cpm_dask.sampling.spec import Spec
from cpm_dask.service.broadcast import Broadcast
from cpm_dask.service.messages import Adaptation, Reply, RunConfig, software
from cpm_dask.service.pickling import pack
from cpm_dask.store.location import with_retries
from cpm_dask.store.pair_writer import PairWriter, require_shared

Value = TypeVar("Value")


class TaskContext:
    """One task's view of its run on this worker."""

    def __init__(self, broadcast: Broadcast) -> None:
        self._broadcast = broadcast
        self.config: RunConfig = pickle.loads(broadcast.config)
        self.watch = Watch(broadcast.stop.is_set)

    def once(self, name: str, make: Callable[[], Value]) -> Value:
        """Something that this worker's tasks share."""
        with self._broadcast.lock:
            if name not in self._broadcast.shared:
                self._broadcast.shared[name] = make()
            value: Value = self._broadcast.shared[name]
            return value

    def in_store(self, action: Callable[[], Value]) -> Value:
        """Use the store, waiting for a while if it is unreachable."""
        return with_retries(action, self.config.limits.store_patience, poll)

    @property
    def payload(self) -> Any:
        """The model or the spec, on a worker that is checked and warmed up."""
        return self.once("payload", self._prepare)

    def _prepare(self) -> Any:
        if software() != self.config.software:
            raise RunError(f"It has {software()}, and the run needs {self.config.software}.")
        self.in_store(lambda: require_shared(self.config.location, self.config.nonce))
        try:
            payload = pickle.loads(self._broadcast.payload)
        except Exception as error:
            raise RunError(
                f"It cannot load the model ({error!r}). Install the packages that the model uses "
                "on every worker, in the client's versions."
            ) from error
        one_blas_thread()  # A worker without a nanny would use every core for each pair.
        with watching(Watch(self.watch.should_stop)):
            warm_up(payload.target if isinstance(payload, Spec) else payload, self.config.settings)
        return payload


def perform(task: str, name: str, *arguments: Any) -> Reply:
    """Run a task of this module for the run whose broadcast has this name."""
    worker = get_worker()
    broadcast = worker.plugins.get(name)
    if not isinstance(broadcast, Broadcast):
        return Reply()
    try:
        context = TaskContext(broadcast)
        with watching(context.watch):
            return Reply(globals()[task](context, *arguments))
    except Cancelled:
        return Reply()
    except CpmError as error:
        # A fresh error carries no frames, nor a cause that the scheduler could not unpickle.
        where = "" if isinstance(error, ModelError) else f"Worker {worker.address}: "
        return Reply(error=type(error)(f"{where}{error}"))
    except Exception:
        return Reply(error=ModelError(f"An unexpected error:\n{traceback.format_exc()}"))


def warm(context: TaskContext) -> bool:
    """Check this worker and compile on it, while another adapts."""
    return context.payload is not None


def adapt(context: TaskContext, seconds: float, target_mcse: float | None) -> Adaptation:
    """Algorithm 1 and the tuning."""
    deadline = time.monotonic() + seconds

    class TimedExecutor(LocalExecutor):
        def seconds_left(self) -> float:
            return deadline - time.monotonic()

    target = context.payload
    spec = tune(target, context.config.settings, target_mcse, TimedExecutor(target))
    return Adaptation(pack(spec), spec.statistics, spec.schedule)


def pair(context: TaskContext, index: int, lane: int, started: float) -> Floats:
    """Run one coupled pair and commit it to the store. The value is its record."""
    config, _ = context.config, context.payload
    writer = context.once(
        "writer", lambda: context.in_store(lambda: PairWriter(config.location, config.nonce))
    )
    record = context.in_store(lambda: writer.committed(index))
    if record is None:
        record = _compute(context, writer, index)
    record[COLUMN["lane"]], record[COLUMN["started"]] = lane, started
    context.in_store(lambda: writer.commit(record))
    context.in_store(lambda: writer.drop_checkpoint(index))
    return record


def _compute(context: TaskContext, writer: PairWriter, index: int) -> Floats:
    """Go on from the pair's checkpoint if it has one, and leave one if told to stop."""
    spec, watch = context.payload, context.watch
    progress, earlier = None, 0.0
    if saved := context.in_store(lambda: writer.load_checkpoint(index)):
        # Another release's checkpoint may not load. Starting over ends in the same bits.
        with contextlib.suppress(AttributeError, ImportError):
            progress, earlier, watch.draws, watch.approximate_draws = pickle.loads(saved)
    chains, began = Chains(spec, (Purpose.PAIR, index), progress), time.monotonic()

    def save() -> None:
        seconds = earlier + time.monotonic() - began
        state = (chains.progress, seconds, watch.draws, watch.approximate_draws)
        context.in_store(lambda: writer.save_checkpoint(index, pickle.dumps(state)))

    try:
        _advance_to_the_end(chains, context.config.limits.checkpoint_interval, save)
        outcome = chains.finish()
    except Cancelled:
        save()
        raise
    seconds = earlier + time.monotonic() - began
    context.in_store(lambda: writer.write(outcome))
    schedule = spec.schedule
    apart = (outcome.meeting_time - schedule.lag) * (
        1 - schedule.pimh_probability * (schedule.method == "particle")
    )
    return make_record(
        outcome,
        lane=0,
        started=0,
        seconds=seconds,
        moves=round((len(outcome.trace) + apart) * schedule.moves_per_step),
        draws=watch.draws,
        approximate_draws=watch.approximate_draws,
    )


def _advance_to_the_end(chains: Chains, interval: float, save: Callable[[], None]) -> None:
    due = time.monotonic() + interval
    while not chains.is_done:
        chains.advance()
        if time.monotonic() > due:
            save()
            due = time.monotonic() + interval
