"""The files under one folder, on a disk or behind fsspec.

Every name is taken literally. fsspec's `rm`, `cat` and `get` expand patterns, so that removing
`fit[2].zarr` would remove `fit2.zarr`; nothing here calls them.
"""

import contextlib
import errno
import os
import secrets
import shutil
import time
from collections.abc import Callable, Mapping
from inspect import signature
from pathlib import Path
from typing import Any, TypeVar

import fsspec

Value = TypeVar("Value")
#: Seconds between attempts on a file that another process has open.
_PAUSES = (0.001, 0.01, 0.03, 0.1, 0.3)


class LocalFiles:
    """A folder on a disk. A write makes no folder, so it fails under a mount that has dropped."""

    def __init__(self, root: str) -> None:
        self._root = Path(root)

    def exists(self) -> bool:
        """Whether there is a file or a folder at the root."""
        return self._root.exists()

    def is_file(self) -> bool:
        """Whether the root is a file."""
        return self._root.is_file()

    def names(self, folder: str) -> list[str]:
        """The files and folders directly in a folder."""
        return os.listdir(self._root / folder)

    def make_folder(self, folder: str) -> None:
        """Make one folder in another, if it is not there."""
        (self._root / folder).mkdir(exist_ok=True)

    def read(self, key: str) -> bytes:
        """A file's bytes."""
        return _once_closed((self._root / key).read_bytes)

    def write(self, key: str, data: bytes) -> None:
        """Replace a file in one step."""
        path = self._root / key
        partial = path.with_name(f"{path.name}.{secrets.token_hex(4)}.partial")
        try:
            with partial.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())  # Or a machine that loses power may keep an empty file.
            try:
                _once_closed(lambda: partial.replace(path))
            except PermissionError as error:
                # The folder took the new file, so it is a reader that stands in the way.
                raise OSError(errno.EBUSY, f"another program has it open: {error}") from None
        finally:
            partial.unlink(missing_ok=True)

    def create(self, key: str, data: bytes) -> None:
        """Write a new file, with its folders, or raise FileExistsError."""
        path = self._root / key
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except FileExistsError:
            raise NotADirectoryError(f"{path.parent} is not a folder") from None
        with path.open("xb") as file:
            file.write(data)

    def delete(self, key: str) -> None:
        """Remove one file."""
        _once_closed((self._root / key).unlink)

    def clear(self, *, including_root: bool) -> None:
        """Remove everything under the root."""
        for path in self._root.iterdir():
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()
        if including_root:
            self._root.rmdir()


def _once_closed(action: Callable[[], Value]) -> Value:
    """Windows refuses to replace or remove an open file, and to open one that is being replaced."""
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


class RemoteFiles:
    """`LocalFiles` for an fsspec URL. On S3, a read, a write or a removal is one request."""

    def __init__(self, url: str, options: Mapping[str, Any]) -> None:
        protocol, _, path = url.partition("://")
        # To fsspec "::" chains filesystems. Only an archive can be chained to a bare path.
        colons = secrets.token_hex(8)
        if "://" not in path and protocol not in ("zip", "tar"):
            host, slash, name = path.partition("/")
            url = f"{protocol}://{host}{slash}{name.replace('::', colons)}"
        self._files, root = fsspec.core.url_to_fs(url, **options)
        self._root = root.replace(colons, "::")
        # To choose how many requests to make at once, s3fs asks for the size, and lists on a miss.
        read = getattr(self._files, "_cat_file", self._files.cat_file)
        asks = protocol in ("s3", "s3a") and "max_concurrency" in signature(read).parameters
        self._reading = {"max_concurrency": 1} if asks else {}

    def exists(self) -> bool:
        """`LocalFiles.exists`."""
        self._files.invalidate_cache()  # Listings go stale.
        return bool(self._files.exists(self._root))

    def is_file(self) -> bool:
        """`LocalFiles.is_file`."""
        return bool(self._files.isfile(self._root))

    def names(self, folder: str) -> list[str]:
        """`LocalFiles.names`."""
        self._files.invalidate_cache()
        paths = self._files.ls(f"{self._root}/{folder}".rstrip("/"), detail=False)
        return [path.rstrip("/").rpartition("/")[2] for path in paths]

    def make_folder(self, folder: str) -> None:
        """An object store has no folders."""

    def read(self, key: str) -> bytes:
        """`LocalFiles.read`."""
        return bytes(self._files.cat_file(f"{self._root}/{key}", **self._reading))

    def write(self, key: str, data: bytes) -> None:
        """`LocalFiles.write`."""
        self._files.pipe_file(f"{self._root}/{key}", data)

    def create(self, key: str, data: bytes) -> None:
        """`LocalFiles.create`."""
        self._files.pipe_file(f"{self._root}/{key}", data, mode="create")

    def delete(self, key: str) -> None:
        """`LocalFiles.delete`."""
        self._files.rm_file(f"{self._root}/{key}")

    def clear(self, *, including_root: bool) -> None:
        """`LocalFiles.clear`. A prefix goes with its last object."""
        self._files.invalidate_cache()
        for path in self._files.find(self._root):
            self._files.rm_file(path)
