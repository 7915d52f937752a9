"""What workers run. `perform` turns each task's value or error into a `Reply`.

A task never raises, and has no secret among its arguments: Dask would log both.
"""

import pickle
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from distributed import get_worker, secede

from cpm_dask.adaptation.adapt import tune
from cpm_dask.analysis.records import COLUMN, pair_record
from cpm_dask.coupling.long_runs import LongRuns
from cpm_dask.coupling.pair import Chains, start_pair
from cpm_dask.coupling.pair_result import Pair
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.cancellation import Cancelled, Watch
from cpm_dask.numerics.seeds import Purpose
from cpm_dask.service import children
from cpm_dask.service.broadcast import Broadcast
from cpm_dask.service.messages import Adaptation, Reply
from cpm_dask.service.pickling import pack
from cpm_dask.service.worker import fit_tasks
from cpm_dask.service.worker.context import RunContext
from cpm_dask.service.worker.executor import ClusterExecutor
from cpm_dask.service.worker.jobs import JobServer
from cpm_dask.service.worker.run_threads import unprofiled
from cpm_dask.settings import Goal
from cpm_dask.smc.spec import Spec
from cpm_dask.store.pair_writer import PairWriter


def perform(task: str, key: str, *arguments: Any) -> Reply:
    """Run a task of this module for the run with this key."""
    worker = get_worker()
    broadcast = worker.plugins.get(key)
    if not isinstance(broadcast, Broadcast):
        return Reply()
    with broadcast.lock:
        context = broadcast.context = broadcast.context or RunContext(worker, broadcast)
    if task != "prepare" and not context.is_prepared:  # Dask moved it here from a lost worker.
        return Reply()
    with unprofiled(worker):
        if task == "pair":
            return pair(context, *arguments)
        tasks: dict[str, Callable[..., Any]] = {"prepare": prepare, "adapt": adapt}
        tasks |= {"begin": fit_tasks.begin, "go_on": fit_tasks.go_on}
        return context.perform(partial(tasks[task], context, *arguments))


def prepare(context: RunContext, watch: Watch) -> float:
    """Check this worker, compile on it, and let it take jobs. The value is the store's latency."""
    children.set_up_worker()
    if context.has_fits:
        fit_tasks.prepare(context)
    else:
        context.load_target()
        context.once("jobs", partial(JobServer, context))
    context.is_prepared = True
    return context.time_the_store()


def adapt(context: RunContext, goal: Goal, watch: Watch) -> Adaptation:
    """Algorithm 1 and the tuning, with the help of every idle worker."""
    target = context.target
    with ClusterExecutor(context, watch) as executor:
        spec = tune(target, context.config.settings, goal, executor)
    return Adaptation(pack(spec.without_target()), spec.statistics, spec.schedule)


def pair(context: RunContext, index: int, lane: int, started: float, overlaps: bool) -> Reply:
    """Run one coupled pair and commit it to the store. The value is its record.

    If it `overlaps`, another lane's pair has the thread while this one is on its way to the store.
    """
    reply = context.perform(partial(_find_or_compute, context, index, lane, started))
    if reply.value is None:
        return reply
    if overlaps:
        secede()
    return context.perform_here(reply.value)


def _find_or_compute(
    context: RunContext, index: int, lane: int, started: float, watch: Watch
) -> Callable[[Watch], Floats]:
    """What commits the pair, and returns its record."""
    config, spec = context.config, context.spec
    context.calls.pairs[threading.get_ident()] = index
    writer = context.once("writer", lambda: context.in_store(lambda: PairWriter(config.location)))
    found, saved = context.in_store(lambda: writer.find_earlier(index, lane, started))
    if found is not None:
        return lambda _: found
    outcome, record = _compute(context, writer, spec, index, saved, watch)
    record[COLUMN["lane"]], record[COLUMN["started"]] = lane, started

    def commit(_: Watch) -> Floats:
        context.in_store(lambda: writer.commit(outcome, record))
        return record

    return commit


def _compute(
    context: RunContext, writer: PairWriter, spec: Spec, index: int, saved: bytes | None,
    watch: Watch,
) -> tuple[Pair, Floats]:  # fmt: skip
    """Go on from the pair's checkpoint if it has one, and leave one if told to stop."""
    progress, earlier = None, 0.0
    if saved:
        progress, earlier, watch.draws, watch.approximate_draws = pickle.loads(saved)
    chains, began = start_pair(spec, (Purpose.PAIR, index), progress), time.monotonic()

    def save() -> None:
        seconds = earlier + time.monotonic() - began
        state = (chains.progress, seconds, watch.draws, watch.approximate_draws)
        context.in_store(lambda: writer.save_checkpoint(index, pickle.dumps(state)))

    try:
        _advance_to_the_end(context, chains, index, save)
        outcome = chains.finish()
    except Cancelled:
        save()
        raise
    return outcome, pair_record(outcome, spec.schedule, watch, earlier + time.monotonic() - began)


def _advance_to_the_end(
    context: RunContext, chains: Chains | LongRuns, index: int, save: Callable[[], None]
) -> None:
    """Save now and then, and tell the scheduler if the chains are slow to meet."""
    interval, schedule = context.config.limits.checkpoint_interval, context.spec.schedule
    due, now = time.monotonic() + interval, chains.progress
    slow = late = 2 * (schedule.burn_in + schedule.lag) + 16
    while not chains.is_done:
        chains.advance()
        if now.meeting_time is None and now.step >= late:
            context.tell_and_wait("apart", index, now.step)
            late = 3 * now.step // 2
        elif now.meeting_time == now.step > slow:
            context.tell_and_wait("apart", index, None)
        if time.monotonic() > due:
            save()
            due = time.monotonic() + interval
