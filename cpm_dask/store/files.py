"""The files under one folder, on a disk or behind fsspec.

Every name is taken literally. fsspec's `rm`, `cat` and `get` expand patterns, so that removing
`fit[2].zarr` would remove `fit2.zarr`; nothing here calls them. Nor its `exists`
and `isfile`, which answer False to any error.
"""

import contextlib
import errno
import os
import secrets
import shutil
import stat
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
    """A folder on a disk.

    Files come and go by a rename through a `staging` folder. Once that has gone, with its store or
    under a mount that has dropped, nothing can be changed.
    """

    def __init__(self, root: str) -> None:
        self._root = Path(root)

    def kind(self) -> str:
        """Whether the root is a "file" or a "directory"; or FileNotFoundError."""
        return "directory" if stat.S_ISDIR(self._root.stat().st_mode) else "file"

    def names(self, folder: str) -> list[str]:
        """The files and folders directly in a folder."""
        return os.listdir(self._root / folder)

    def keys(self) -> list[str]:
        """Every file."""
        paths = (path for path in self._root.rglob("*") if not path.is_dir())
        return [path.relative_to(self._root).as_posix() for path in paths]

    def make_folder(self, folder: str) -> None:
        """Make one folder in another, if it is not there."""
        (self._root / folder).mkdir(exist_ok=True)

    def read(self, key: str) -> bytes:
        """A file's bytes."""
        return _once_closed((self._root / key).read_bytes)

    def _staged(self, key: str, staging: str) -> Path:
        return self._root / staging / f"{key.rpartition('/')[2]}.{secrets.token_hex(8)}.partial"

    def write(self, key: str, data: bytes, staging: str) -> None:
        """Replace a file in one step."""
        path, partial = self._root / key, self._staged(key, staging)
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

    def create(self, key: str, data: bytes, *, with_folders: bool) -> None:
        """Write a new file, or raise FileExistsError."""
        path = self._root / key
        try:
            if with_folders:
                path.parent.mkdir(parents=True, exist_ok=True)
        except FileExistsError:
            raise NotADirectoryError(f"{path.parent} is not a folder") from None
        with path.open("xb") as file:
            file.write(data)

    def delete(self, key: str, staging: str) -> None:
        """Remove one file."""
        partial = self._staged(key, staging)
        _once_closed(lambda: (self._root / key).replace(partial))
        _once_closed(partial.unlink)

    def remove_folder(self, folder: str) -> None:
        """Remove a folder, with all that is in it."""
        shutil.rmtree(self._root / folder)

    def prune(self, staging: str, *, including_root: bool) -> None:
        """Remove the folders, which must be empty."""
        (self._root / staging).rmdir()
        for path in sorted(self._root.rglob("*"), reverse=True):
            path.rmdir()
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

    def kind(self) -> str:
        """`LocalFiles.kind`."""
        self._files.invalidate_cache()  # Listings go stale.
        return str(self._files.info(self._root)["type"])

    def names(self, folder: str) -> list[str]:
        """`LocalFiles.names`."""
        self._files.invalidate_cache()
        paths = self._files.ls(f"{self._root}/{folder}".rstrip("/"), detail=False)
        return [path.rstrip("/").rpartition("/")[2] for path in paths]

    def keys(self) -> list[str]:
        """`LocalFiles.keys`."""
        self._files.invalidate_cache()
        return [path.removeprefix(f"{self._root}/") for path in self._files.find(self._root)]

    def make_folder(self, folder: str) -> None:
        """An object store has no folders."""

    def read(self, key: str) -> bytes:
        """`LocalFiles.read`."""
        return bytes(self._files.cat_file(f"{self._root}/{key}", **self._reading))

    def write(self, key: str, data: bytes, staging: str) -> None:
        """`LocalFiles.write`."""
        self._files.pipe_file(f"{self._root}/{key}", data)

    def create(self, key: str, data: bytes, *, with_folders: bool) -> None:
        """`LocalFiles.create`."""
        try:
            self._files.pipe_file(f"{self._root}/{key}", data, mode="create")
        except OSError as error:
            # s3fs knows this answer only with a field that AWS adds, and other servers do not.
            answer = getattr(error.__cause__, "response", {})
            if answer.get("Error", {}).get("Code") == "PreconditionFailed":
                raise FileExistsError(key) from None
            raise

    def delete(self, key: str, staging: str) -> None:
        """`LocalFiles.delete`."""
        self._files.rm_file(f"{self._root}/{key}")

    def remove_folder(self, folder: str) -> None:
        """An object store has no folders."""

    def prune(self, staging: str, *, including_root: bool) -> None:
        """A prefix goes with its last object."""
