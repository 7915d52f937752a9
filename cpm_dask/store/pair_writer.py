"""A worker's side of the store: committing pairs, and keeping checkpoints of long ones."""

import numpy as np

from cpm_dask.analysis.records import index_of
from cpm_dask.errors import StoreError
from cpm_dask.numerics.arrays import Floats
from cpm_dask.sampling.coupling.pair_result import Pair
from cpm_dask.store import format
from cpm_dask.store.location import Damaged, Location, Unreachable


class PairWriter:
    """Writes pairs. Each has chunks of its own, so writers never meet."""

    def __init__(self, location: Location, nonce: str) -> None:
        self._location = location
        self._require_present()
        require_shared(location, nonce)
        with location.translating("open"):
            self._records, self._traces, self._histograms = (
                format.open_array(location, path, writable=True)
                for path in (format.RECORDS, format.TRACES, format.HISTOGRAMS)
            )

    def committed(self, index: int) -> Floats | None:
        """The pair's record, if an earlier attempt got as far as to commit it."""
        try:
            with self._location.translating("read a pair in"):
                record = np.asarray(self._records[index])
        except Damaged:
            return None
        return record if record[0] > 0 and index_of(record) == index else None

    def write(self, pair: Pair) -> None:
        """Write all but the record. Whole chunks are replaced, so a damaged one is mended."""
        self._require_present()
        steps, size = len(pair.trace), self._traces.chunks[1]
        padded = np.full((-(-steps // size) * size, *pair.trace.shape[1:]), np.nan)
        padded[:steps] = pair.trace
        with self._location.translating(f"write pair {pair.index} to"):
            self._traces[pair.index, : len(padded)] = padded
            if len(pair.statistics.binned):
                self._histograms[pair.index] = pair.summary[2 * len(pair.statistics.names) :]

    def commit(self, record: Floats) -> None:
        """Write the record. It comes last, so a pair that has one is whole."""
        with self._location.translating(f"write pair {index_of(record)} to"):
            self._records[index_of(record)] = record
        self._require_present()

    def _require_present(self) -> None:
        """Under a mount that has dropped, zarr would make the folders anew and write into them."""
        if self._location.is_local and self._location.read(format.STATE) is None:
            raise Unreachable(f"The store {self._location} has disappeared.")

    def save_checkpoint(self, index: int, data: bytes) -> None:
        """Keep an unfinished pair's progress."""
        self._location.write(format.checkpoint_key(index), format.with_digest(data))

    def load_checkpoint(self, index: int) -> bytes | None:
        """The progress kept, if any. Without it, the pair starts over and ends in the same bits."""
        try:
            return format.read_verified(self._location, format.checkpoint_key(index))
        except Damaged:
            return None

    def drop_checkpoint(self, index: int) -> None:
        """Forget a finished pair's progress."""
        self._location.delete(format.checkpoint_key(index))


def require_shared(location: Location, nonce: str) -> None:
    """Check that this machine sees the very store that the run made."""
    root = format.read_json(location, "zarr.json") or {}
    if root.get("attributes", {}).get("nonce") != nonce:
        raise StoreError(
            f"This machine does not see the store {location}. The scheduler and every worker "
            "need the same one: use a shared volume, or a URL such as s3://bucket/run.zarr."
        )
