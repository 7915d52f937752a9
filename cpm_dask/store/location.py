"""Where a store is, and plain access to its files. Credentials never leave this object."""

import errno
import os
import re
import secrets
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import fsspec
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from cpm_dask.errors import CpmError, InputError, StoreError

Value = TypeVar("Value")
_USER_INFO = re.compile(r"(?<=://)[^/\s]+@")
_QUERY = re.compile(r"(?<=\S)\?\S*=\S*")


class Unreachable(StoreError):
    """The store did not answer, or is full. Waiting may help."""


class Damaged(StoreError):
    """Part of the store cannot be decoded."""


class Location:
    """A path or an fsspec URL, with its options. As text, it shows no credential."""

    def __init__(
        self, address: str | os.PathLike[str], options: Mapping[str, Any] | None = None
    ) -> None:
        if not isinstance(address, str | os.PathLike) or not os.fspath(address):
            raise InputError(f"store must be a path or a URL, not {type(address).__name__}.")
        text = os.fspath(address).removeprefix("file://")
        self.is_local = "://" not in text
        self._address = (
            str(Path(text).expanduser().absolute()) if self.is_local else text.rstrip("/")
        )
        self._options = dict(options or {})

    def __str__(self) -> str:
        return self._address if self.is_local else _without_url_secrets(self._address)

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def redact(self, text: str) -> str:
        """`text`, with every credential that this location knows blotted out."""
        for secret in (
            *_strings(self._options),
            *re.findall(r"://[^/:@]*:([^/]+)@", self._address),
        ):
            if len(secret) > 3 and "://" not in secret:
                text = text.replace(secret, "***")
        return _without_url_secrets(text)

    @contextmanager
    def translating(self, action: str) -> Iterator[None]:
        """Turn whatever a filesystem or a codec raises into a `StoreError`."""
        try:
            yield
        except CpmError:
            raise
        except Exception as error:
            cause = self.redact(f"{type(error).__name__}: {error}")
            message = f"Cannot {action} the store {self} ({cause})."
            # Not chained: a library's own message or frames may hold a credential.
            if isinstance(error, ImportError):
                raise StoreError(f"{message} For s3://, install cpm-dask[s3].") from None
            if _is_lasting(error):
                raise StoreError(f"{message} Check the path and its permissions.") from None
            if isinstance(error, ValueError | RuntimeError | KeyError | TypeError):
                raise Damaged(message) from None
            raise Unreachable(message) from None

    def _files(self) -> tuple[Any, str]:
        if self.is_local:
            return fsspec.filesystem("file"), self._address
        files, root = fsspec.core.url_to_fs(self._address, **self._options)
        files.invalidate_cache()  # Listings go stale.
        return files, root

    def zarr_store(self, *, read_only: bool) -> Store:
        """The store for zarr."""
        if self.is_local:
            return LocalStore(self._address, read_only=read_only)
        return FsspecStore.from_url(self._address, self._options, read_only=read_only)

    def exists(self) -> bool:
        """Whether there is a file or a folder here, even an empty one."""
        with self.translating("look at"):
            files, root = self._files()
            return bool(files.exists(root))

    def clear(self, *, including_folder: bool) -> None:
        """Remove everything here."""
        with self.translating("remove"):
            files, root = self._files()
            files.rm([root] if including_folder else files.ls(root, detail=False), recursive=True)

    def holds_anything(self) -> bool:
        """Whether there is a file here, or a folder that is not empty."""
        with self.translating("look at"):
            files, root = self._files()
            return bool(files.exists(root) and (files.isfile(root) or files.ls(root)))

    def read(self, key: str) -> bytes | None:
        """A file's bytes, or None if there is no such file."""
        with self.translating(f"read {key} in"):
            files, root = self._files()
            try:
                return bytes(files.cat_file(f"{root}/{key}"))
            except (FileNotFoundError, NotADirectoryError):
                return None

    def write(self, key: str, data: bytes) -> None:
        """Replace a file. A reader sees the old one or the new one, whole."""
        with self.translating(f"write {key} in"):
            if not self.is_local:
                files, root = self._files()
                files.pipe_file(f"{root}/{key}", data)
                return
            path = Path(self._address, key)
            partial = path.with_name(f"{path.name}.{secrets.token_hex(4)}.partial")
            try:
                with partial.open("wb") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())  # Or a machine that loses power may keep an empty file.
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)

    def create(self, key: str, data: bytes) -> bool:
        """Write a file only if there is none. Of two callers at once, one gets True."""
        with self.translating(f"write {key} in"):
            files, root = self._files()
            if self.is_local:
                Path(root, key).parent.mkdir(parents=True, exist_ok=True)
            try:
                if self.is_local:
                    with Path(root, key).open("xb") as file:
                        file.write(data)
                else:
                    files.pipe_file(f"{root}/{key}", data, mode="create")
            except FileExistsError:
                return False
        return self.read(key) == data

    def delete(self, key: str) -> None:
        """Remove a file, if it is there."""
        with self.translating(f"delete {key} in"):
            files, root = self._files()
            if files.exists(f"{root}/{key}"):
                files.rm_file(f"{root}/{key}")


def with_retries(action: Callable[[], Value], patience: float, poll: Callable[[], None]) -> Value:
    """Repeat an action while the store is unreachable, for up to `patience` seconds."""
    deadline, pause = time.monotonic() + patience, 0.1
    while True:
        try:
            return action()
        except Unreachable:
            if time.monotonic() + pause > deadline:
                raise
        poll()
        time.sleep(pause)
        pause = min(2 * pause, 1.0)


def _without_url_secrets(text: str) -> str:
    return _QUERY.sub("", _USER_INFO.sub("", text))


def _strings(value: object) -> list[str]:
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [text for entry in value for text in _strings(entry)]
    return [value] if isinstance(value, str) else []


def _is_lasting(error: Exception) -> bool:
    if isinstance(error, PermissionError | NotADirectoryError | FileExistsError):
        return True
    if "Protocol not known" in str(error) or type(error).__name__ == "NoCredentialsError":
        return True
    return isinstance(error, OSError) and error.errno in (errno.EROFS, errno.EINVAL)
