"""The file in which a worker commits a pair, and the packing of such files into arrays.

A file has the pair's row of each of the `PACKED` arrays. The driver copies the rows into chunks of
many pairs, and only then removes the files, so at every moment a row is in one place or both.
"""

import io
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby
from typing import TypeVar

import numpy as np

from cpm_dask.numerics.arrays import Floats
from cpm_dask.store import arrays, format
from cpm_dask.store.location import Damaged, Location

Value = TypeVar("Value")
PACKED = (format.HISTOGRAMS, format.RECORDS)
_CHUNK_VALUES = 2**19
_REQUESTS_AT_ONCE = 10


def chunks(width: int) -> tuple[int, int]:
    """The chunk shape of a packed array: a block of pairs, or for long rows a part of one."""
    pairs = format.BLOCK_PAIRS
    while pairs > 8 and pairs * width > _CHUNK_VALUES:
        pairs //= 2
    return pairs, width


def write(location: Location, index: int, rows: Mapping[str, Floats]) -> None:
    """Commit a pair's rows, which are given by the path of their array."""
    archive = io.BytesIO()
    np.savez(archive, **rows)  # type: ignore[arg-type]
    location.write(format.pair_key(index), format.with_digest(archive.getvalue()))


def read(location: Location, index: int) -> dict[str, Floats] | None:
    """A pair's rows; None if it has no file, or a damaged one."""
    try:
        data = format.read_verified(location, format.pair_key(index))
        with location.translating(f"decode pair {index} in"):
            return None if data is None else dict(np.load(io.BytesIO(data), allow_pickle=False))
    except Damaged:
        return None


def read_many(location: Location, indices: list[int]) -> dict[int, dict[str, Floats]]:
    """The rows of those pairs that have a file."""
    found = _map(location, lambda index: read(location, index), indices)
    return {index: rows for index, rows in zip(indices, found, strict=True) if rows is not None}


def pack(location: Location, indices: Iterable[int], require_lease: Callable[[], None]) -> None:
    """Move finished pairs from their files into the arrays. It is safe to stop, and to repeat."""
    for _, block in groupby(sorted(indices), lambda index: index // format.BLOCK_PAIRS):
        files = read_many(location, list(block))
        for path in PACKED:
            rows = {index: file[path] for index, file in files.items() if file[path].size}
            _merge(location, path, rows, require_lease)
        _map(location, lambda index: location.delete(format.pair_key(index)), list(files))


def _merge(
    location: Location, path: str, rows: dict[int, Floats], require_lease: Callable[[], None]
) -> None:
    """Put rows into an array's chunks, beside those that an earlier driver packed there."""
    if not rows:
        return
    array = arrays.open_array(location, path, unbounded=True)
    size = array.chunks[0]
    for number, indices in groupby(rows, lambda index: index // size):
        first = number * size
        try:
            with location.translating(f"read {path} in"):
                chunk = np.array(array[first : first + size])
        except Damaged:
            chunk = np.full(array.chunks, np.nan)
        for index in indices:
            chunk[index - first] = rows[index]
        require_lease()
        with location.translating(f"write {path} in"):
            array[first : first + size] = chunk


def _map(location: Location, action: Callable[[int], Value], indices: list[int]) -> list[Value]:
    if location.is_local or len(indices) < 2:
        return [action(index) for index in indices]
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        return list(pool.map(action, indices))
