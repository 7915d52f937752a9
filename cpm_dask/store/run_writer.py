"""The driver's side of the store. One driver at a time holds a store, by a lease.

It writes the run's state at every heartbeat, and copies the workers' records into the
root's arrays a block at a time, so that reading a large run takes few requests. With each block it
packs the pairs' own files, so that a large run takes few inodes.
"""

import json
import re
import threading
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from cpm_dask.analysis.estimates import COLUMNS, Estimates
from cpm_dask.analysis.lane_rule import Roster
from cpm_dask.analysis.records import FIELDS, VECTORS, record_width, vector_columns
from cpm_dask.analysis.run_state import RunState
from cpm_dask.errors import StoreError
from cpm_dask.numerics.arrays import Floats
from cpm_dask.settings import MAX_PAIRS
from cpm_dask.smc.schedule import Schedule
from cpm_dask.smc.statistics import CELLS, Statistics
from cpm_dask.store import arrays, format, pair_files
from cpm_dask.store.lease import HeldLocation
from cpm_dask.store.location import Location, with_brief_retries
from cpm_dask.store.reader import StoreReader

HEARTBEAT = 1.0
#: A driver that has been silent for this long is taken to be dead.
SILENCE = 6.0
#: A trace's chunk has room for this many values at least, which cost next to nothing if unused.
_LEAST_TRACE_VALUES, _MOST_TRACE_VALUES = 2**16, 2**24


def refuse_occupied(location: Location) -> None:
    """Never overwrite anything."""
    if location.holds_anything():
        raise _occupied(location)


def _occupied(location: Location) -> StoreError:
    return StoreError(
        f"{location} already holds something, and nothing is overwritten. Choose another store, "
        "or go on with the run in this one by resume."
    )


def _steps_in_a_chunk(schedule: Schedule, values_per_step: int) -> int:
    """Enough that a trace is one file, unless its chains meet very late."""
    steps = max(2 * max(schedule.length, schedule.lag) + 8, _LEAST_TRACE_VALUES // values_per_step)
    return min(steps, schedule.max_steps + 1, _MOST_TRACE_VALUES // values_per_step)


class RunWriter:
    """Writes everything in a store but the pairs."""

    def __init__(self, location: HeldLocation) -> None:
        self.location, self._beats = location, 0
        self._length, self._made_folder = 0, False

    @classmethod
    def create(cls, location: Location, run: RunState, model: bytes) -> "RunWriter":
        """Make a new store."""
        refuse_occupied(location)
        had_folder, held = location.exists(), HeldLocation(location, run.nonce, 0)
        if not held.claim():
            raise _occupied(location)
        run_writer = cls(held)
        run_writer._made_folder = not had_folder
        with_brief_retries(partial(held.write, format.MODEL, format.with_digest(model)))
        with_brief_retries(partial(run_writer.heartbeat, run.state_json()))
        with_brief_retries(partial(run_writer._write_group, "run/", {}))
        with_brief_retries(partial(run_writer._write_root, run))
        return run_writer

    @classmethod
    def take_over(cls, seen: StoreReader) -> "RunWriter":
        """Become the driver of a store that is still as it was seen, unless its last is alive."""
        location = seen.location

        def is_unchanged() -> bool:
            state = format.read_json(location, format.STATE) or {}
            return (state.get("nonce"), state.get("driver")) == (seen.state.nonce, seen.driver)

        busy = StoreError(
            f'The run "{seen.state.name}" is still writing to {location}, and a store has one '
            "driver at a time. Follow that run with attach, or cancel it first."
        )
        epoch = seen.driver["epoch"] + 1
        # Watch for a change rather than trust another machine's clock. A claim with no heartbeat
        # yet is a driver that is starting, or that died as it did.
        is_suspect = not seen.state.has_ended
        while location.read(format.claim_key(epoch)) is not None:
            epoch, is_suspect = epoch + 1, True
        deadline = time.monotonic() + SILENCE * is_suspect
        while time.monotonic() < deadline:
            time.sleep(HEARTBEAT / 4)
            if not is_unchanged():
                raise busy
        held = HeldLocation(location, seen.state.nonce, epoch)
        if not held.claim():
            raise busy
        if not is_unchanged():
            held.withdraw()
            raise busy
        with_brief_retries(held.revoke_earlier_claims)
        return cls(held)

    def heartbeat(self, state: dict[str, Any]) -> None:
        """Write the state."""
        self._beats += 1
        driver = {"epoch": self.location.epoch, "heartbeat": self._beats}
        text = json.dumps(state | {"driver": driver})
        self.location.write(format.STATE, text.encode())

    @contextmanager
    def heartbeats(self, state: dict[str, Any]) -> Iterator[None]:
        """Keep the lease, with this state, while the block runs."""
        is_done = threading.Event()
        beat = partial(with_brief_retries, partial(self.heartbeat, state))

        def repeat() -> None:
            while not is_done.wait(HEARTBEAT):
                beat()

        beat()
        with ThreadPoolExecutor(1) as pool:
            beats = pool.submit(repeat)
            try:
                yield
            finally:
                is_done.set()
        beats.result()

    def discard(self) -> None:
        """Remove a new store in which no pair was begun."""
        self.location.clear(including_folder=self._made_folder)

    def _write_group(self, prefix: str, attributes: dict[str, Any]) -> None:
        metadata = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        self.location.write(f"{prefix}zarr.json", json.dumps(metadata, indent=2).encode())

    def _write_root(self, run: RunState, **more: Any) -> None:
        """This also drops any consolidated metadata, which would go stale."""
        identity = {"cpm_dask_format": format.FORMAT_VERSION, "nonce": run.nonce}
        about = {name: getattr(run, name) for name in ("name", "created", "model", "versions")}
        self._write_group("", identity | about | {"settings": run.settings} | more)

    def save_adaptation(self, spec: bytes, statistics: Statistics) -> None:
        """Keep the frozen spec. Its description comes last, and marks it as whole."""
        self.location.write(format.SPEC, format.with_digest(spec))
        description = {"statistics": statistics.to_json()}
        self.location.write(format.ADAPTATION, json.dumps(description).encode())

    def open_for_pairs(self, run: RunState) -> None:
        """Make room for all the pairs that may come, so that nothing is resized under a writer."""
        assert run.schedule is not None
        is_new = format.read_json(self.location, format.STATE)["schedule"] is None
        with self.location.translating("prepare"):
            if is_new:
                self._create_arrays(run)
            chunk = arrays.open_array(self.location, format.TRACES).chunks[1]
        self._write_root(run)
        steps = -(-(run.schedule.max_steps + 1) // chunk) * chunk
        self._reshape_pairs(run.schedule, run.roster.count or MAX_PAIRS, steps)

    def _create_arrays(self, run: RunState) -> None:
        statistics, schedule, location = run.statistics, run.schedule, self.location
        assert statistics is not None
        assert schedule is not None
        count, cells = len(statistics.names), CELLS * len(statistics.binned)
        width, block = record_width(count), format.BLOCK_PAIRS
        steps = _steps_in_a_chunk(schedule, 2 * (1 + count))
        location.make_folder("pairs")
        self._write_group("pairs/", {})
        wanted: list[tuple[Any, ...]] = []

        def add(*arguments: Any) -> None:
            wanted.append(arguments)

        trace = {"pair": 0, "step": 0, "chain": 2, "value": 1 + count}
        description = "log Z, then each statistic's F, of X at step t and of Y at step t - lag"
        add(format.TRACES, trace, (1, steps, 2, 1 + count), description)
        add(
            format.HISTOGRAMS, {"pair": 0, "cell": cells}, pair_files.chunks(cells),
            f"estimates of the probabilities of {CELLS} cells for each binned statistic",
        )  # fmt: skip
        add(
            format.RECORDS, {"pair": 0, "field": width}, pair_files.chunks(width),
            f"{', '.join(FIELDS)}, then {', '.join(VECTORS)}",
        )  # fmt: skip
        if schedule.points:
            sizes = {"pair": 0, "point": schedule.points, "value": 1 + len(statistics.drawn.names)}
            add(
                format.POINTS, sizes, (1, schedule.points, sizes["value"]),
                "each pair's thinned particles: a signed weight, then the statistics",
            )  # fmt: skip
        by_statistic = {"statistic": count}
        for name, description in COLUMNS.items():
            add(name, by_statistic, (count,), description)
        for name, part in vector_columns(count).items():
            (dimension, description), size = VECTORS[name], part.stop - part.start
            sizes = {"pair": 0, dimension: size}
            add(name, sizes, (block, size), description)
        for name, description in FIELDS.items():
            add(name, {"pair": 0}, (block,), description)
        add("statistic", by_statistic, (count,), "name", str)
        add("centre", by_statistic, (count,), "a typical value")
        *_, names, centre = location.map(lambda each: arrays.create_array(location, *each), wanted)
        names[:], centre[:] = np.array(statistics.names, dtype=object), statistics.centre

    def _reshape_pairs(self, schedule: Schedule, pairs: int, steps: int) -> None:
        paths = format.HISTOGRAMS, format.RECORDS, *[format.POINTS] * bool(schedule.points)
        shapes = [(format.TRACES, (pairs, steps)), *((path, (pairs,)) for path in paths)]
        self.location.map(lambda each: arrays.reshape(self.location, *each), shapes)

    def write_block(
        self, block: int, records: Mapping[int, Floats], started: int, count: int
    ) -> None:
        """Pack one block's files, and write its part of the root's arrays, the marker last."""
        self.location.require()
        pair_files.pack(self.location, records, records.__contains__)
        first = block * format.BLOCK_PAIRS
        rows = np.full((format.BLOCK_PAIRS, record_width(count)), np.nan)
        for index, record in records.items():
            rows[index - first] = record
        columns = dict(zip(FIELDS, rows.T, strict=False))
        columns |= {name: rows[:, part] for name, part in vector_columns(count).items()}

        def write(name: str) -> None:
            if started != self._length:
                arrays.reshape(self.location, name, (started,))
            arrays.write_chunk(self.location, name, (block,), columns[name])

        self.location.map(write, (name for name in columns if name != "marker"))
        write("marker")
        self._length = started

    def _tidy(self, roster: Roster) -> None:
        """Deal with the files of finished pairs that a crash, or a late attempt, left behind."""
        left: dict[str, list[int]] = {"pair": [], "checkpoint": []}
        for name in self.location.names("run"):
            match = re.fullmatch(r"(pair|checkpoint)-(\d+)\.bin", name)
            if match and roster.has_finished(int(match[2])):
                left[match[1]].append(int(match[2]))
        pair_files.pack(self.location, left["pair"], roster.has_finished)
        for index in left["checkpoint"]:
            self.location.delete(format.checkpoint_key(index))

    def close(self, run: RunState, estimates: Estimates, steps: int) -> None:
        """Leave a dataset that plain xarray reads: trimmed, summarised and consolidated."""
        location = self.location
        if run.schedule is not None:
            self._tidy(run.roster)
            # A pair that committed too late to count keeps its file, and its trace in full.
            self._reshape_pairs(run.schedule, run.roster.started, steps + 1)
            columns = zip(COLUMNS, estimates.table.T, strict=True) if estimates.names else ()
            location.map(lambda each: arrays.write_chunk(location, each[0], (), each[1]), columns)
        summary = estimates.to_json(most=0)
        del summary["estimates"]
        self._write_root(run, **summary)
        arrays.consolidate(location)
