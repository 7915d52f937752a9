"""Zarr arrays in a `Location`. zarr encodes the chunks, and the location reads and writes them."""

import asyncio
import json
import warnings
from collections.abc import AsyncIterator, Callable, Iterable
from typing import Any, TypeVar

import numpy as np
import zarr
from numcodecs import CRC32C, Zstd
from zarr.abc.store import ByteRequest, Store
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import StorePath

from cpm_dask.numerics.arrays import Floats
from cpm_dask.settings import MAX_PAIRS
from cpm_dask.store import format
from cpm_dask.store.lease import HeldLocation
from cpm_dask.store.location import Damaged, Location

Value = TypeVar("Value")


class _LocationStore(Store):
    """zarr's own stores make missing folders, skip fsync, and expand patterns when they remove."""

    supports_writes = supports_deletes = supports_listing = True

    def __init__(self, location: Location) -> None:
        super().__init__()
        self._location = location

    def __eq__(self, other: object) -> bool:
        return self is other

    @property
    def _held(self) -> HeldLocation:
        assert isinstance(self._location, HeldLocation), "a reader changes nothing"
        return self._location

    async def _in_thread(self, action: Callable[..., Value], *arguments: Any) -> Value:
        with self._location.translating("use"):  # A thread that cannot start is no codec's error.
            return await asyncio.to_thread(action, *arguments)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        assert byte_range is None, "only a sharded array is read in parts"
        data = await self._in_thread(self._location.read, key)
        return None if data is None else prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return await self._in_thread(self._location.read, key) is not None

    async def set(self, key: str, value: Buffer) -> None:
        await self._in_thread(self._held.write, key, value.to_bytes())

    async def delete(self, key: str) -> None:
        await self._in_thread(self._held.delete, key)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await self._in_thread(self._location.names, prefix):
            yield name

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        raise TypeError("A store is never listed whole: it may have millions of files.")

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")


def _read_metadata(location: Location, path: str) -> Any:
    if (metadata := format.read_json(location, f"{path}/zarr.json")) is None:
        raise Damaged(f"The array {path} is missing from the store {location}.")
    return metadata


def open_array(location: Location, path: str, *, unbounded: bool = False) -> "zarr.Array[Any]":
    """One array. If `unbounded`, it has room for every pair, so any chunk can be written whole."""
    metadata = _read_metadata(location, path)
    with location.decoding(f"open {path} in"):
        if unbounded:
            metadata["shape"][0] = MAX_PAIRS
        return zarr.Array.from_dict(StorePath(_LocationStore(location), path), metadata)


def create_array(
    location: HeldLocation,
    path: str,
    sizes: dict[str, int],
    chunks: tuple[int, ...],
    description: str,
    dtype: Any = np.float64,
) -> "zarr.Array[Any]":
    """A new array of NaN, or of empty text. Its chunks carry a checksum, and share one folder."""
    files: dict[str, Buffer] = {}
    zarr.create_array(
        files,
        shape=tuple(sizes.values()),
        dimension_names=tuple(sizes),
        chunks=tuple(max(1, size) for size in chunks),
        dtype=dtype,
        fill_value="" if dtype is str else np.nan,
        compressors=[ZstdCodec(level=1), Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},
        attributes={"description": description},
        zarr_format=3,
    )
    metadata = files["zarr.json"].to_bytes()
    location.make_folder(path)
    location.write(f"{path}/zarr.json", metadata)
    return zarr.Array.from_dict(StorePath(_LocationStore(location), path), json.loads(metadata))


def write_chunk(location: HeldLocation, path: str, place: tuple[int, ...], chunk: Floats) -> None:
    """One whole chunk, as `create_array` encodes it. zarr would queue it for one shared thread."""
    data = Zstd(level=1).encode(np.ascontiguousarray(chunk, "<f8"))
    key = ".".join(map(str, (*place, *[0] * (chunk.ndim - len(place)))))
    location.write(f"{path}/c.{key}", bytes(CRC32C(location="end").encode(data)))


def reshape(location: HeldLocation, path: str, shape: tuple[int, ...]) -> None:
    """Change the leading sizes of an array in its metadata alone, leaving every chunk in place."""
    metadata = _read_metadata(location, path)
    if metadata["shape"][: len(shape)] != list(shape):
        metadata["shape"][: len(shape)] = shape
        location.write(f"{path}/zarr.json", json.dumps(metadata, indent=2).encode())


def consolidate(location: HeldLocation) -> None:
    """Copy every array's metadata into the root's, where xarray looks first."""
    with location.decoding("consolidate"), warnings.catch_warnings():
        # They are about the files in run/, and that zarr 3 has yet to specify consolidation.
        warnings.simplefilter("ignore", UserWarning)
        zarr.consolidate_metadata(_LocationStore(location), zarr_format=3)
