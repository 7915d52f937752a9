"""The file in which a worker commits a pair, and the packing of such files into arrays.

A file has the pair's row of each of the `PACKED` arrays. The driver copies the rows into chunks of
many pairs, and only then removes the files, so at every moment a row is in one place or both.
"""

import io
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from cpm_dask.numerics.arrays import Floats
from cpm_dask.store import arrays, format
from cpm_dask.store.lease import HeldLocation
from cpm_dask.store.location import Damaged, Location, again_if_damaged

PACKED = (format.HISTOGRAMS, format.RECORDS)
_CHUNK_VALUES = 2**19


def chunks(width: int) -> tuple[int, int]:
    """The chunk shape of a packed array: a block of pairs, or for long rows a part of one."""
    pairs = format.BLOCK_PAIRS
    while pairs > 8 and pairs * width > _CHUNK_VALUES:
        pairs //= 2
    return pairs, width


def write(location: HeldLocation, index: int, rows: Mapping[str, Floats]) -> None:
    """Commit a pair's rows, which are given by the path of their array."""
    archive = io.BytesIO()
    np.savez(archive, nonce=location.nonce, **rows)  # type: ignore[arg-type]
    location.write(format.pair_key(index), format.with_digest(archive.getvalue()))


def read(location: Location, nonce: str, index: int) -> dict[str, Floats] | None:
    """A pair's rows; None if it has no file, a damaged one, or one meant for another store."""
    try:
        if (data := format.read_verified(location, format.pair_key(index))) is None:
            return None
        with location.decoding(f"decode pair {index} in"):
            rows = dict(np.load(io.BytesIO(data), allow_pickle=False))
    except Damaged:
        return None
    return rows if str(rows.pop("nonce", nonce)) == nonce else None  # Release 0.2.0 wrote none.


def read_many(location: Location, nonce: str, indices: list[int]) -> dict[int, dict[str, Floats]]:
    """The rows of those pairs that have a file."""
    found = location.map(partial(read, location, nonce), indices)
    return {index: rows for index, rows in zip(indices, found, strict=True) if rows is not None}


def pack(
    location: HeldLocation, indices: Iterable[int], has_finished: Callable[[int], bool]
) -> None:
    """Move finished pairs from their files into the arrays. It is safe to stop, and to repeat."""
    for _, block in groupby(sorted(indices), lambda index: index // format.BLOCK_PAIRS):
        files = read_many(location, location.nonce, list(block))
        packed = set(files)
        for path in PACKED:
            rows = {index: file[path] for index, file in files.items() if file[path].size}
            packed -= _merge(location, path, rows, has_finished)
        location.map(lambda index: location.delete(format.pair_key(index)), sorted(packed))


def _merge(
    location: HeldLocation, path: str, rows: dict[int, Floats], has_finished: Callable[[int], bool]
) -> set[int]:
    """Put rows into an array's chunks, beside those packed earlier. Returns the pairs left out."""
    left_out: set[int] = set()
    if not rows:
        return left_out
    array = arrays.open_array(location, path, unbounded=True)
    size = array.chunks[0]
    for number, group in groupby(rows, lambda index: index // size):
        first, indices = number * size, list(group)
        try:
            chunk = again_if_damaged(partial(_read_chunk, location, array, first))
        except Damaged:
            chunk = np.full(array.chunks, np.nan)
        others = (index for index in range(first, first + size) if index not in rows)
        if np.isnan(chunk).all() and any(map(has_finished, others)):
            # Their rows should be here. They may be lost, but writing the chunk would make it so.
            left_out.update(indices)
            continue
        for index in indices:
            chunk[index - first] = rows[index]
        with location.translating(f"write {path} in"):
            array[first : first + size] = chunk
    return left_out


def _read_chunk(location: Location, array: Any, first: int) -> Floats:
    with location.decoding(f"read {array.path} in"):
        return np.array(array[first : first + array.chunks[0]])
