"""Compiled code on disk, so that one process of a machine compiles a model and the rest load it.

A cache that cannot be read or written costs a compilation, and nothing else.
"""

import hashlib
import os
import secrets
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import version
from itertools import accumulate
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import locket
from rich.console import Console

from cpm_dask.numerics.cancellation import poll

Code = TypeVar("Code")
Key = TypeVar("Key")
#: Code holds its model's data. So past the newest few, which are one model's, bytes count too.
_NEWEST, _MOST_LOADED, _MOST_LOADED_BYTES = 4, 48, 2**25
_MOST_FILES, _MOST_FILE_BYTES = 300, 2**31
#: Each with its size, and the newest last.
_loaded: dict[str, tuple[Any, int]] = {}
#: Neither library's compiler may run in two threads.
_compiling = threading.RLock()


def load_or_build(
    key: tuple[str, ...],
    libraries: tuple[str, ...],
    build: Callable[[], tuple[Code, bytes | None]],
    load: Callable[[bytes], Code],
) -> Code:
    """The code for this key and these libraries' versions. `build` also gives bytes for `load`."""
    processor = llvmlite.binding.get_host_cpu_name(), llvmlite.binding.get_host_cpu_features()
    parts = (*key, *map(version, libraries), sys.version, processor[0], processor[1].flatten())
    name = hashlib.sha256("\0".join(parts).encode()).hexdigest()[:32]
    with _compiling:
        if name not in _loaded:
            with _locked(name) as path:
                _loaded[name] = _read(path, load) or _write(path, *build())
            sizes = {each: size for each, (_, size) in reversed(_loaded.items())}
            for each in _too_old(sizes, _MOST_LOADED, _MOST_LOADED_BYTES):
                del _loaded[each]
        return cast(Code, _loaded[name][0])


def _too_old(sizes: dict[Key, int], most: int, most_bytes: int) -> list[Key]:
    """Those to drop, of some that are given with the newest first."""
    totals = zip(sizes, accumulate(sizes.values()), strict=True)
    return [
        key
        for place, (key, total) in enumerate(totals)
        if place >= most or (place >= _NEWEST and total > most_bytes)
    ]


@contextmanager
def _locked(name: str) -> Iterator[Path | None]:
    """The file for this name, once no other process is making it; None if there is no folder."""
    with ExitStack() as stack:
        path = None
        with suppress(OSError, RuntimeError):
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cpm-dask"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            while path is None:
                poll()
                with suppress(locket.LockError):
                    stack.enter_context(locket.lock_file(str(folder / f"{name}.lock"), timeout=1))
                    path = folder / f"{name}.code"
        yield path


def _read(path: Path | None, load: Callable[[bytes], Code]) -> tuple[Code, int] | None:
    if path is None:
        return None
    try:
        with path.open("rb", buffering=0) as file:
            digest, payload = file.read(32), file.readall()
        path.touch()
    except OSError:
        return None
    return (load(payload), len(payload)) if hashlib.sha256(payload).digest() == digest else None


def _write(path: Path | None, code: Code, payload: bytes | None) -> tuple[Code, int]:
    if path is None:
        return code, len(payload or b"")
    partial = path.with_name(f"{secrets.token_hex(8)}.partial")
    with suppress(OSError):
        if payload is not None:
            partial.write_bytes(hashlib.sha256(payload).digest() + payload)
            partial.replace(path)
        files = sorted(path.parent.iterdir(), key=lambda file: -file.stat().st_mtime)
        sizes = {file: file.stat().st_size for file in files if file.suffix != ".lock"}
        for file in _too_old(sizes, _MOST_FILES, _MOST_FILE_BYTES):
            file.unlink()
        for file in files[2 * _MOST_FILES :]:  # Each had a lock beside it.
            file.unlink(missing_ok=True)
    return code, len(payload or b"")


@contextmanager
def announced(label: str) -> Iterator[None]:
    """Say on standard error what is being compiled: with a spinner, if that is a terminal."""
    console, message = Console(stderr=True), f"Compiling {label}, once on this machine"
    if console.is_terminal and not console.is_jupyter:
        with console.status(message):
            yield
    else:
        print(f"{message} ...", file=sys.stderr, flush=True)
        yield
