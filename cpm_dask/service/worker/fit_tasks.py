"""What workers run for one fit of many. Each task commits one file."""

import itertools
import math
import pickle
import secrets
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from cpm_dask.adaptation.adapt import tune
from cpm_dask.adaptation.precompile import precompile
from cpm_dask.analysis.fits import Details, FitPairs, Piece, Plan, Standing
from cpm_dask.analysis.records import pair_record
from cpm_dask.analysis.run_state import RunState
from cpm_dask.coupling.pair import run_chains
from cpm_dask.coupling.thinning import with_share_of_room
from cpm_dask.errors import InputError
from cpm_dask.executor import LocalExecutor
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.cancellation import Cancelled, Watch, poll, watching
from cpm_dask.numerics.seeds import Purpose
from cpm_dask.service.fingerprint import require_fingerprint
from cpm_dask.service.fit_messages import PIECE_SECONDS, Beginning, Outcome, Sequel
from cpm_dask.service.pickling import pack, unpack
from cpm_dask.service.worker.context import RunContext
from cpm_dask.settings import Settings
from cpm_dask.smc.spec import Spec
from cpm_dask.store import fit_files
from cpm_dask.target import Target, require_target
from cpm_dask.tuning.pair_size import effective_draws_a_second

#: Of a fit's share of a budget: what its tuning takes for the whole, and its first lane. About half
#: is then left for the fits that need it.
_TUNED_SHARE, _FIRST_LANE = 0.5, 0.2


def prepare(context: RunContext) -> None:
    """Load what the models share, and compile. A mistake in one model is that fit's to report."""
    shared, samples = context.load_model()
    context.once("shared", lambda: shared)
    for packed in samples:
        with suppress(InputError), watching(Watch(context.stop.is_set, call=context.calls.call)):
            precompile(*_load(context, packed)[:2])


def _load(context: RunContext, packed: bytes) -> tuple[Target, Settings, dict[str, Any]]:
    model, fingerprint, settings, about = pickle.loads(packed)
    target: Target = unpack(model, context.once("shared", list))
    if fingerprint is None:
        target.check()
    else:
        require_fingerprint(target, fingerprint)
    return target, settings, target.describe() | about


def begin(context: RunContext, fit: int, packed: bytes, order: Beginning, watch: Watch) -> Outcome:
    """Adapt, on this thread alone."""
    began, (target, settings, about) = time.monotonic(), _load(context, packed)
    # Another machine might give a deferred model other coordinates, so the plan keeps this copy.
    made = target if target.is_deferred else None
    goal, executor = order.goal, LocalExecutor(target, _TUNED_SHARE * order.share)
    spec = tune(target, settings, goal, executor)
    count, seconds = goal.pairs or spec.schedule.pairs or 0, spec.schedule.pair_seconds
    rate = 1.0 if count else effective_draws_a_second(target, spec)
    spec = with_share_of_room(spec, order.fits, count or order.share / seconds, goal.ess or 0)
    state = RunState(
        "", context.config.location.nonce, "", {}, about, settings, goal,
        elapsed=time.monotonic() - began, schedule=spec.schedule, statistics=spec.statistics,
    )  # fmt: skip
    frozen = pack((spec.without_target(), made), context.once("shared", list))
    plan = Plan(state, frozen, secrets.token_hex(4), rate)
    sequel = Sequel(plan)
    if count and count * seconds < PIECE_SECONDS:
        sequel = Sequel(plan, range(count))
    elif _FIRST_LANE * order.share < PIECE_SECONDS:
        sequel = Sequel(plan, lane=0, given=_FIRST_LANE * order.share)
    piece = _run(spec, sequel, fit_files.piece_file(fit, plan.token, "plan"), watch)
    context.in_store(lambda: fit_files.write_piece(context.config.location, piece, plan))
    if sequel.indices:
        return Outcome(summary=FitPairs(state, [piece], Standing(count)).summary())
    return Outcome(piece._replace(details=()), plan)


def go_on(context: RunContext, fit: int, packed: bytes, order: Sequel, watch: Watch) -> Outcome:
    """Run a further piece."""
    spec, made = unpack(order.plan.spec, context.once("shared", list))
    spec = spec.with_target(require_target(made) if made else _load(context, packed)[0])
    part = f"pairs{order.indices.start}" if order.lane is None else f"lane{order.lane}"
    piece = _run(spec, order, fit_files.piece_file(fit, order.plan.token, part), watch)
    context.in_store(lambda: fit_files.write_piece(context.config.location, piece))
    return Outcome(piece._replace(details=()))


def _run(spec: Spec, order: Sequel, file: str, watch: Watch) -> Piece:
    found = list(_pairs(spec, order, watch))
    records = np.array([record for record, _ in found])
    return Piece(file, order.lane, order.given, records, [details for _, details in found])


def _pairs(spec: Spec, order: Sequel, watch: Watch) -> Iterator[tuple[Floats, Details]]:
    keys: Iterator[tuple[int, ...]] = ((Purpose.PAIR, index) for index in order.indices)
    if order.lane is not None:
        keys = ((Purpose.LANE, order.lane, index) for index in itertools.count())
    end, deadline = time.monotonic() + (order.given or math.inf), math.inf

    def is_late() -> bool:
        return time.monotonic() > deadline

    for key in keys:
        began = time.monotonic()
        try:
            with watching(Watch(lambda: is_late() or watch.should_stop(), call=watch.call)) as own:
                pair = run_chains(spec, key)
        except Cancelled:
            poll()
            if not is_late():
                raise
        if is_late():
            return
        record = pair_record(pair, spec.schedule, own, time.monotonic() - began)
        yield record, Details(pair.summary[pair.statistics.cells], pair.trace, pair.points)
        deadline = end  # A lane's first pair has none.
