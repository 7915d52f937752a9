"""A worker's side of the store: committing pairs, and keeping checkpoints of long ones."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from cpm_dask.analysis.records import COLUMN
from cpm_dask.coupling.pair_result import Pair
from cpm_dask.errors import StoreError
from cpm_dask.numerics.arrays import Floats
from cpm_dask.store import arrays, checkpoints, format, pair_files
from cpm_dask.store.lease import HeldLocation
from cpm_dask.store.location import Location


class PairWriter:
    """Writes pairs. Each has files of its own, so writers never meet."""

    def __init__(self, location: HeldLocation) -> None:
        self._location = location
        location.require()
        self._trace_chunk = arrays.open_array(location, format.TRACES).chunks
        self._checkpointed: set[int] = set()

    @cached_property
    def _point_chunk(self) -> tuple[int, ...]:
        return tuple(arrays.open_array(self._location, format.POINTS).chunks)

    def commit(self, pair: Pair, record: Floats) -> None:
        """Write the trace and the points, and then the pair's file, which marks a whole pair."""
        steps = self._trace_chunk[1]
        parts = [
            (format.TRACES, number, self._trace_chunk, pair.trace[first : first + steps])
            for number, first in enumerate(range(0, len(pair.trace), steps))
        ]
        if len(pair.points):
            parts.append((format.POINTS, 0, self._point_chunk, pair.points))
        self._location.map(lambda part: self._write(pair.index, *part), parts)
        cells = pair.summary[pair.statistics.cells]
        rows = {format.RECORDS: record, format.HISTOGRAMS: cells}
        pair_files.write(self._location, pair.index, rows)
        if pair.index in self._checkpointed:
            self._location.delete(format.checkpoint_key(pair.index))
            self._checkpointed.discard(pair.index)

    def _write(
        self, index: int, path: str, number: int, shape: tuple[int, ...], rows: Floats
    ) -> None:
        """Whole chunks are replaced, so a damaged one is mended."""
        chunk = np.full(shape, np.nan)
        chunk[0, : len(rows)] = rows
        arrays.write_chunk(self._location, path, (index, number), chunk)

    def find_earlier(
        self, index: int, lane: int, started: float
    ) -> tuple[Floats | None, bytes | None]:
        """`recommit` and `load_checkpoint`, in the time of one."""
        recommit = partial(self.recommit, index, lane, started)
        looks: list[partial[Any]] = [recommit, partial(self.load_checkpoint, index)]
        record, progress = self._location.map(lambda look: look(), looks)
        return record, progress

    def recommit(self, index: int, lane: int, started: float) -> Floats | None:
        """If an earlier attempt committed the pair: its record, given this attempt's lane."""
        if (rows := pair_files.read(self._location, self._location.nonce, index)) is None:
            return None
        record = rows[format.RECORDS]
        record[COLUMN["lane"]], record[COLUMN["started"]] = lane, started
        pair_files.write(self._location, index, rows)
        return record

    def save_checkpoint(self, index: int, data: bytes) -> None:
        """Keep an unfinished pair's progress."""
        self._checkpointed.add(index)
        checkpoints.save(self._location, format.checkpoint_key(index), data)

    def load_checkpoint(self, index: int) -> bytes | None:
        """The progress kept, if any. Without it, the pair starts over and ends in the same bits."""
        data = checkpoints.load(self._location, format.checkpoint_key(index))
        if data is not None:
            self._checkpointed.add(index)
        return data


def require_shared(location: Location, nonce: str) -> None:
    """Check that this machine sees the very store that the run made."""
    root = format.read_json(location, "zarr.json") or {}
    if root.get("attributes", {}).get("nonce") != nonce:
        raise StoreError(
            f"This machine does not see the store {location}. The scheduler and every worker "
            "need the same one: use a shared volume, or a URL such as s3://bucket/run.zarr."
        )
