"""Which records the root's arrays still lack. Only unfinished blocks stay in memory."""

from collections import defaultdict

from cpm_dask.analysis.lane_rule import Roster
from cpm_dask.analysis.records import index_of
from cpm_dask.numerics.arrays import Floats
from cpm_dask.store import format


class RecordBuffer:
    """Gathers records by block, until each block is whole and written."""

    def __init__(self) -> None:
        self._blocks: dict[int, dict[int, Floats]] = defaultdict(dict)
        self._unwritten: set[int] = set()

    def add(self, record: Floats, *, is_written: bool = False) -> None:
        """Take a finished pair's record."""
        block = index_of(record) // format.BLOCK_PAIRS
        self._blocks[block][index_of(record)] = record.copy()
        if not is_written:
            self._unwritten.add(block)
        elif block not in self._unwritten and len(self._blocks[block]) == format.BLOCK_PAIRS:
            del self._blocks[block]

    def due(self, roster: Roster, *, everything: bool) -> dict[int, dict[int, Floats]]:
        """The blocks to write now: those in which every pair has ended, or else all."""
        waiting = {index // format.BLOCK_PAIRS for index in (*roster.open, roster.started)}
        blocks = self._unwritten if everything else self._unwritten - waiting
        return {block: self._blocks[block] for block in sorted(blocks)}

    def forget(self, block: int) -> None:
        """The block is written."""
        self._unwritten.discard(block)
        del self._blocks[block]
