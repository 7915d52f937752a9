"""The disk cache of compiled kernels, keyed on all the source that a kernel can reach.

numba's own cache notices a change only in the kernel's file, although the kernel holds a copy of
every function that it calls. It also keeps an index apart from the code, so that after a failed or
concurrent write the index can point to another kernel's code. Here each file's name says all that
went into it.
"""

import hashlib
import pickle
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from cpm_dask.source_digest import module_digest


class KernelCache(FunctionCache):  # type: ignore[misc]
    """A cache that cannot be read or written costs a compilation, and nothing else."""

    def __init__(self, function: Callable[..., Any], variant: str) -> None:
        super().__init__(function)
        file = Path(function.__code__.co_filename)
        name = f"{file.stem}.{function.__name__}.{sys.implementation.cache_tag}"
        self._cache_file = _Files(Path(self.cache_path), name, module_digest(file), variant)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            return super().load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


class _Files:
    """A file for each signature of one function."""

    def __init__(self, folder: Path, name: str, digest: str, variant: str) -> None:
        self._folder, self._name, self._digest, self._variant = folder, name, digest, variant

    def _path(self, key: Any) -> Path:
        tag = hashlib.sha256(repr((numba.__version__, self._variant, key)).encode()).hexdigest()
        return self._folder / f"{self._name}.{self._digest}.{tag[:16]}.nbc"

    def load(self, key: Any) -> Any:
        saved_key, code = pickle.loads(self._path(key).read_bytes())
        return code if saved_key == key else None

    def save(self, key: Any, code: Any) -> None:
        partial = self._folder / f"{secrets.token_hex(8)}.partial"
        try:
            partial.write_bytes(dumps((key, code)))
            partial.replace(self._path(key))
        finally:
            partial.unlink(missing_ok=True)
        for path in self._folder.glob(f"{self._name}.*.nbc"):
            if self._digest not in path.name:
                path.unlink(missing_ok=True)
