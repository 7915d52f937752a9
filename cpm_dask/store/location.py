"""Where a store is, and plain access to its files. Credentials never leave this object."""

import errno
import os
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path, PurePath, PurePosixPath
from typing import Any, TypeVar

from cpm_dask.errors import CpmError, InputError, StoreError
from cpm_dask.store.files import LocalFiles, RemoteFiles

Value = TypeVar("Value")
#: Azure puts a container's name, which is no secret, where other URLs put the user's.
_USER_INFO = re.compile(r"(\b(?:abfss?|wasbs?|az)://[a-z0-9$-]+@(?![^/\s]*@))|(?<=://)[^/\s]+@")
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
        text = address.as_posix() if isinstance(address, PurePath) else os.fspath(address)
        text = text.removeprefix("file://")
        self.is_local = "://" not in text
        self._address = _absolute(text) if self.is_local else text.rstrip("/")
        self._options = dict(options or {})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_files"}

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

    @cached_property
    def _files(self) -> LocalFiles | RemoteFiles:
        if self.is_local:
            return LocalFiles(self._address)
        return RemoteFiles(self._address, self._options)

    def exists(self) -> bool:
        """Whether there is a file or a folder here, even an empty one."""
        with self.translating("look at"):
            return self._files.exists()

    def holds_anything(self) -> bool:
        """Whether there is a file here, or a folder that is not empty."""
        with self.translating("look at"):
            return self._files.exists() and (self._files.is_file() or bool(self._files.names("")))

    def names(self, folder: str) -> list[str]:
        """The files and folders directly in one of the store's folders."""
        with self.translating(f"list {folder} in"):
            return self._files.names(folder)

    def make_folder(self, folder: str) -> None:
        """Make a folder in the store, or in one of its folders."""
        with self.translating(f"make {folder} in"):
            self._files.make_folder(folder)

    def read(self, key: str) -> bytes | None:
        """A file's bytes, or None if there is no such file."""
        with self.translating(f"read {key} in"), suppress(FileNotFoundError, NotADirectoryError):
            return self._files.read(key)
        return None

    def write(self, key: str, data: bytes) -> None:
        """Replace a file. A reader sees the old one or the new one, whole."""
        with self.translating(f"write {key} in"):
            self._files.write(key, data)

    def create(self, key: str, data: bytes) -> bool:
        """Write a file only if there is none. Of two callers at once, one gets True."""
        with self.translating(f"write {key} in"):
            try:
                self._files.create(key, data)
            except FileExistsError:
                return False
        return self.read(key) == data

    def delete(self, key: str) -> None:
        """Remove a file, if it is there."""
        with self.translating(f"delete {key} in"), suppress(FileNotFoundError):
            self._files.delete(key)

    def clear(self, *, including_folder: bool) -> None:
        """Remove everything here."""
        with self.translating("remove"):
            self._files.clear(including_root=including_folder)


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


def _absolute(path: str) -> str:
    """A path from the root is kept so: a Windows client would give the cluster's path a drive."""
    if re.match("/[A-Za-z]:/", path) and Path(path[1:]).is_absolute():  # From file:///C:/runs
        path = path[1:]
    return str(PurePosixPath(path) if path.startswith("/") else Path(path).expanduser().absolute())


def _without_url_secrets(text: str) -> str:
    return _QUERY.sub("", _USER_INFO.sub(r"\1", text))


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
