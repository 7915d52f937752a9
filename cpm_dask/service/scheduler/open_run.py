"""Making a new run's store, or taking up an old one. This blocks, so it runs in a thread."""

import secrets
import tempfile
from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib import metadata
from platform import python_version

from cpm_dask.analysis.run_state import RunState
from cpm_dask.analysis.running_sums import RunningSums
from cpm_dask.errors import InputError, StoreError
from cpm_dask.service.messages import NewRun, Request
from cpm_dask.settings import Goal
from cpm_dask.source_digest import PACKAGE_DIGEST
from cpm_dask.store import format
from cpm_dask.store.location import Damaged, Location
from cpm_dask.store.reader import StoreReader
from cpm_dask.store.record_buffer import RecordBuffer
from cpm_dask.store.run_writer import RunWriter
from cpm_dask.store.written_by import how_to_install, this_build


@dataclass
class OpenRun:
    """A store that is held, with all that its run has done so far."""

    run_writer: RunWriter
    state: RunState
    sums: RunningSums
    #: Both are opaque. There is a spec once `state.schedule` is set.
    model: bytes
    spec: bytes | None = None
    record_buffer: RecordBuffer = field(default_factory=RecordBuffer)
    #: The pairs to finish, if the run is resumed for nothing more.
    only: set[int] | None = None


def open_run(request: Request, taken: Collection[str]) -> OpenRun:
    """Open the store for a request. `taken` are the names of the runs in progress."""
    if request.new is not None and request.goal is not None:
        return _create(request.location, request.new, request.goal, taken)
    assert request.location is not None
    return _take_up(request.location, request.goal, taken)


def _require_free(name: str, taken: Collection[str]) -> None:
    if name in taken:
        raise InputError(
            f'A run named "{name}" is in progress on this cluster. Follow it with attach, or '
            "cancel it; a new run needs another name."
        )


def _create(location: Location | None, new: NewRun, goal: Goal, taken: Collection[str]) -> OpenRun:
    name = new.name or f"{new.description['kind']}-{secrets.token_hex(3)}"
    _require_free(name, taken)
    versions = this_build() | {"python": python_version()}
    for package in ("numpy", "scipy", "numba", "distributed", "zarr"):
        versions[package] = metadata.version(package)
    state = RunState(
        name=name,
        nonce=secrets.token_hex(16),
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        versions=versions,
        model=new.description,
        requested=new.settings,
        goal=goal,
    )
    location = location or Location(tempfile.mkdtemp(prefix="cpm-", suffix=".zarr"))
    return OpenRun(
        RunWriter.create(location, state, new.model), state, RunningSums(None), new.model
    )


def _take_up(location: Location, goal: Goal | None, taken: Collection[str]) -> OpenRun:
    # Whatever can be refused is refused before the store is touched.
    reader = StoreReader(location)
    state, roster = reader.state, reader.state.roster
    _require_same_code(location, state)
    _require_free(state.name, taken)
    next_goal = _next_goal(state, goal)
    model = _read_pickle(location, format.MODEL)
    spec = None if state.schedule is None else _read_pickle(location, format.SPEC)
    run_writer = RunWriter.take_over(reader)

    state.goal = next_goal
    if goal is not None:
        roster.count = goal.pairs
    state.error = None
    state.phase = "sampling" if state.schedule else "adapting"
    opened = OpenRun(run_writer, state, RunningSums(state.statistics), model, spec)
    again = {index: failure.lane for index, failure in roster.failed.items()}
    # Reading a large store can take longer than a driver may be silent.
    with run_writer.heartbeats(state.state_json()):
        for index, record, is_compact in reader.records():
            if record is None:
                again[index] = roster.lane_of(index)
            else:
                opened.sums.add(record, roster)
                opened.record_buffer.add(record, is_written=is_compact)
    roster.open |= again
    roster.failed.clear()
    if goal is None and state.goal.budget is not None and state.goal.budget <= state.elapsed:
        opened.only = {*roster.owed(), *again}
    return opened


def _require_same_code(location: Location, state: RunState) -> None:
    """Other code may fail to load a store's pickles, or load them and compute something else."""
    if state.versions.get("source") != PACKAGE_DIGEST:
        raise StoreError(
            f"The store {location} can be read as it is, but only the code that wrote it can "
            f"resume it. That is {how_to_install(state.versions)}"
        )
    made_with = state.versions["python"].split(".")[:2]
    if state.model["kind"] in ("model", "fits") and made_with != python_version().split(".")[:2]:
        raise StoreError(
            f"The model in {location} is code for Python {'.'.join(made_with)}, and this cluster "
            f"has {python_version()}. Resume it there; load works on any."
        )


def _read_pickle(location: Location, key: str) -> bytes:
    if (data := format.read_verified(location, key)) is None:
        raise Damaged(f"The store {location} has lost {key}, so it can be read but not resumed.")
    return data


def _next_goal(state: RunState, goal: Goal | None) -> Goal:
    """The goal on the run's own clock."""
    if goal is None:
        is_spent = state.goal.budget and state.goal.budget <= state.elapsed
        if is_spent and state.schedule is None and not state.has_fits:
            raise InputError(
                "The run's budget ended before any pair began. Give it a further budget, or a "
                "number of pairs."
            )
        return state.goal
    if goal.pairs is not None and goal.pairs < state.roster.started:
        raise InputError(
            f"pairs is the number in all, and this run has already begun {state.roster.started}. "
            f"Ask for {state.roster.started} or more."
        )
    return Goal(budget=state.elapsed + goal.budget) if goal.budget else goal
