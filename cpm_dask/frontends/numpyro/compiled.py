"""A JAX function of one point, vmapped over blocks and compiled in double precision.

It travels as exported StableHLO, with its data built in. So a worker needs neither the user's code
nor NumPyro, and no array of JAX's own is ever pickled.
"""

import dataclasses
import hashlib
import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import numpy as np

from cpm_dask.errors import ModelError
from cpm_dask.frontends.imported.machine_cache import announced, load_or_build
from cpm_dask.numerics.arrays import Floats

_OPTIONS = {"xla_cpu_multi_thread_eigen": False}
#: Those that compile the program, or whose routines it calls. NumPyro's part is in the digest.
_LIBRARIES = "jax", "jaxlib", "numpy", "scipy"


def double_precision() -> AbstractContextManager[Any]:
    """For this thread, on the processor. The user's own setting is left as it is."""
    import jax.experimental

    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    context: AbstractContextManager[Any] = home.enable_x64(True)
    return context


class JaxProgram:
    """`Program`. A fixed size of block takes one compilation, and rounds alike in any batch."""

    def __init__(self, label: str, function: Callable[..., Any], examples: list[Any]) -> None:
        """`examples` are a block of points, the matrix of λ and η, and any data."""
        import jax

        with double_precision():
            batched = jax.jit(jax.vmap(function, in_axes=(0, *[None] * (len(examples) - 1))))
            arguments = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in examples]
            try:
                exported = jax.export.export(batched, platforms=["cpu"])(*arguments)
            except (ValueError, NotImplementedError) as error:
                if "callback" in str(error) or "custom call" in str(error):
                    raise ModelError(f"JAX cannot send {label} to a worker: {error}") from error
                raise
        self._label, self._block = label, len(examples[0])
        self._exported = pickle.dumps(dataclasses.replace(exported, _get_vjp=None))
        # The module has no trace of an argument that it does not use.
        signature = repr((arguments, exported.module_kept_var_idx)).encode()
        self._digest = hashlib.sha256(exported.mlir_module_serialized + signature).hexdigest()
        self._code: Any = self._load(shows_progress=True)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_code": None}

    def load(self) -> None:
        """`Program.load`."""
        if not _has_inherited_jax(os.getpid()):
            self._code = self._code or self._load(shows_progress=False)

    def __call__(self, points: Floats, centring: Floats, *data: Any) -> Floats:
        shared = centring, *data
        if _has_inherited_jax(os.getpid()):
            return _helper(os.getpid()).run(self, points, shared)
        padded = np.concatenate([points, np.repeat(points[-1:], -len(points) % self._block, 0)])
        blocks = padded.reshape(-1, self._block, points.shape[1])
        with double_precision():
            parts = [np.asarray(self._code(block, *shared)) for block in blocks]
        return np.concatenate(parts)[: len(points)]

    def _load(self, shows_progress: bool) -> Any:
        if "jax" not in sys.modules:  # A worker: pairs fill the cores, and it wants no GPU.
            os.environ.setdefault("PJRT_NPROC", "1")
            os.environ.setdefault("JAX_PLATFORMS", "cpu")
            os.environ.setdefault("JAX_CPU_ENABLE_ASYNC_DISPATCH", "false")
        import jax
        from jax.experimental import serialize_executable

        device, exported = jax.devices("cpu")[0], pickle.loads(self._exported)

        def build() -> tuple[Any, bytes | None]:
            arguments = (jax.ShapeDtypeStruct(a.shape, a.dtype) for a in exported.in_avals)
            with announced(self._label) if shows_progress else nullcontext():
                code = jax.jit(exported.call).lower(*arguments).compile(_OPTIONS)
            return code, pickle.dumps(serialize_executable.serialize(code))

        def load(payload: bytes) -> Any:
            parts = pickle.loads(payload)
            return serialize_executable.deserialize_and_load(*parts, execution_devices=[device])

        with double_precision(), jax.default_device(device):
            # This registers LAPACK's routines. Code that calls them without it crashes the process.
            jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2))
            return load_or_build((self._digest,), _LIBRARIES, build, load)


@cache
def _has_inherited_jax(process: int) -> bool:
    """Whether this process was forked from one that had JAX, whose threads a fork does not copy."""
    method = getattr(multiprocessing.current_process(), "_start_method", None)
    is_child = multiprocessing.parent_process() is not None
    is_forked = is_child and (method or multiprocessing.get_start_method()) == "fork"
    return is_forked and "jax" in sys.modules


class _Helper:
    """A fresh process that runs programs for a forked one. It ends when its input closes."""

    def __init__(self) -> None:
        script = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import _serve; _serve()"
        pipe = subprocess.PIPE
        self._process = subprocess.Popen([sys.executable, "-c", script], stdin=pipe, stdout=pipe)
        self._sent: set[str] = set()
        self._lock = threading.Lock()

    def run(self, program: JaxProgram, points: Floats, shared: tuple[Any, ...]) -> Floats:
        requests, replies = self._process.stdin, self._process.stdout
        assert requests is not None
        assert replies is not None
        with self._lock:
            new = None if program._digest in self._sent else program
            pickle.dump((program._digest, new, points, shared), requests)
            requests.flush()
            self._sent.add(program._digest)
            reply: Floats | str = pickle.load(replies)
        if isinstance(reply, str):
            raise RuntimeError(reply)
        return reply


@cache
def _helper(process: int) -> _Helper:
    return _Helper()


def _serve() -> None:
    programs: dict[str, JaxProgram] = {}
    with os.fdopen(os.dup(1), "wb") as replies:
        os.dup2(2, 1)  # Nothing that a library prints may end up among the replies.
        while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
            digest, new, points, shared = pickle.load(sys.stdin.buffer)
            try:
                programs.setdefault(digest, new).load()
                reply: Floats | str = programs[digest](points, *shared)
            except Exception as error:
                reply = repr(error)
            pickle.dump(reply, replies)
            replies.flush()
