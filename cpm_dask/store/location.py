"""Where a store is, and the reading of its files. Credentials never leave this object.

A read has three outcomes, which are never taken for one another: the bytes, word from the
filesystem that there is no such file, or an error. Only bytes that did arrive can be `Damaged`.
"""

import errno
import os
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path, PurePath, PurePosixPath
from typing import Any, TypeVar

from cpm_dask.errors import CpmError, InputError, StoreError
from cpm_dask.store.files import LocalFiles, RemoteFiles

Item = TypeVar("Item")
Value = TypeVar("Value")
_REQUESTS_AT_ONCE = 10
#: Azure puts a container's name, which is no secret, where other URLs put the user's.
_USER_INFO = re.compile(r"(\b(?:abfss?|wasbs?|az)://[a-z0-9$-]+@(?![^/\s]*@))|(?<=://)[^/\s]+@")
_QUERY = re.compile(r"(?<=\S)\?\S*=\S*")
#: Seconds between the attempts of someone who has no run's patience to go by.
_BRIEF_PAUSES = (0.1, 0.5)


class Unreachable(StoreError):
    """The store did not answer, or is full. Waiting may help."""


class Damaged(StoreError):
    """Part of the store was read, and cannot be decoded."""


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
        """Turn whatever a filesystem raises into a `StoreError`."""
        try:
            yield
        except CpmError:
            raise
        except Exception as error:
            message = self._cannot(action, error)
            # Not chained: a library's own message or frames may hold a credential.
            if isinstance(error, ImportError):
                raise StoreError(f"{message} For s3://, install cpm-dask[s3].") from None
            if _is_lasting(error):
                raise StoreError(f"{message} Check the path and its permissions.") from None
            raise Unreachable(message) from None

    @contextmanager
    def decoding(self, action: str) -> Iterator[None]:
        """`translating`, where the errors that are not yet translated are a codec's."""
        with self.translating(action):
            try:
                yield
            except CpmError:
                raise
            except (ValueError, RuntimeError, KeyError, TypeError) as error:
                raise Damaged(self._cannot(action, error)) from None

    def _cannot(self, action: str, error: Exception) -> str:
        cause = self.redact(f"{type(error).__name__}: {error}")
        return f"Cannot {action} the store {self} ({cause})."

    @cached_property
    def _files(self) -> LocalFiles | RemoteFiles:
        if self.is_local:
            return LocalFiles(self._address)
        return RemoteFiles(self._address, self._options)

    def map(self, action: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
        """Use the store once for each item: side by side, if every request has to travel."""
        if len(items := list(items)) < 2 or self.is_local:
            return list(map(action, items))
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            return list(pool.map(action, items))

    def _kind(self) -> str | None:
        with self.translating("look at"), suppress(FileNotFoundError, NotADirectoryError):
            return self._files.kind()
        return None

    def exists(self) -> bool:
        """Whether there is a file or a folder here, even an empty one."""
        return with_brief_retries(self._kind) is not None

    def holds_anything(self) -> bool:
        """Whether there is a file here, or a folder that is not empty."""
        kind = with_brief_retries(self._kind)
        if kind == "directory":
            return bool(with_brief_retries(partial(self.names, "")))
        return kind is not None

    def names(self, folder: str) -> list[str]:
        """The files and folders directly in one of the store's folders."""
        with self.translating(f"list {folder} in"):
            return self._files.names(folder)

    def read(self, key: str) -> bytes | None:
        """A file's bytes, or None if there is no such file."""
        return with_brief_retries(partial(self._read_once, key))

    def _read_once(self, key: str) -> bytes | None:
        with self.translating(f"read {key} in"), suppress(FileNotFoundError, NotADirectoryError):
            return self._files.read(key)
        return None

    def create(self, key: str, data: bytes, *, with_folders: bool = True) -> bool:
        """Write a file only if there is none. Returns whether it now holds these bytes."""
        with self.translating(f"write {key} in"), suppress(FileExistsError):
            self._files.create(key, data, with_folders=with_folders)
        return self.read(key) == data


def with_brief_retries(action: Callable[[], Value]) -> Value:
    """Repeat an action a few times, while the store is unreachable."""
    for pause in _BRIEF_PAUSES:
        with suppress(Unreachable):
            return action()
        time.sleep(pause)
    return action()


def again_if_damaged(read: Callable[[], Value]) -> Value:
    """Bytes may have been garbled on their way, so damage counts only if it is seen twice."""
    with suppress(Damaged):
        return read()
    return read()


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
