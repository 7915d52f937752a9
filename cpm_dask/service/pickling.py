"""Packing a model as opaque bytes, for machines that have none of the user's files."""

import io
import os
import pickle
import site
import sys
import sysconfig
import threading
from functools import cache, partial
from importlib.machinery import PathFinder
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from cpm_dask.errors import ModelError

_REGISTRY = threading.Lock()  # cloudpickle's list of modules is global.


@cache
def _installed_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    return tuple(os.path.realpath(folder) + os.sep for folder in folders)


def _is_users_own(module: ModuleType | None) -> bool:
    path = getattr(module, "__file__", None)
    if module is None or not path or not path.endswith(".py"):
        return False
    return module.__name__.split(".")[0] != "cpm_dask" and not (
        os.path.realpath(path).startswith(_installed_folders()) or "site-packages" in path
    )


def _is_scipy_variable(value: Any) -> bool:
    """Whether this is a distribution of SciPy's new interface, whose base classes are private."""
    return any(
        base.__name__ in ("ContinuousDistribution", "UnivariateDistribution")
        and base.__module__.startswith("scipy.stats")
        for base in type(value).__mro__
    )


def _blank(kind: type) -> Any:
    """An instance without its class's `__new__`, which turns any `Normal` into a standard one."""
    return object.__new__(kind)


def _restore_scipy_variable(variable: Any, state: dict[str, Any]) -> None:
    """SciPy adds the parameters to the class when it first makes an instance, as this is not."""
    vars(variable).update(state)
    for name in state.get("_parameters", ()):
        if not hasattr(type(variable), name):
            read = property(lambda self, name=name: self._parameters[name].copy()[()])  # type: ignore[misc]
            setattr(type(variable), name, read)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Pickles by value whatever is defined outside installed packages and `by_name`."""

    def __init__(
        self, file: io.BytesIO, by_name: list[ModuleType], shared: list[object] | None
    ) -> None:
        super().__init__(file)
        self.registered: list[ModuleType] = []
        self._by_name, self._shared = by_name, shared

    def persistent_id(self, value: Any) -> int | None:
        if self._shared is None or not getattr(type(value), "is_shared_by_fits", False):
            return None
        if not any(each is value for each in self._shared):
            self._shared.append(value)
        return next(place for place, each in enumerate(self._shared) if each is value)

    def reducer_override(self, value: Any) -> Any:
        is_file = isinstance(value, io.IOBase) and not isinstance(value, io.StringIO | io.BytesIO)
        if is_file and value not in (sys.stdout, sys.stderr):
            raise TypeError(f"it holds the open file {getattr(value, 'name', value)!r}")
        if _is_scipy_variable(value):
            state = vars(value) | {"_method_cache": {}}
            return _blank, (type(value),), state, None, None, _restore_scipy_variable
        if type(value).__name__ == "poisson_binomial_frozen":  # It would load as an array of them.
            return partial(value.dist, **value.kwds), value.args
        if type(value).__name__ == "FromFunctionOp":  # PyTensor would import the user's file.
            parts = vars(value)
            shapes = parts["_FromFunctionOp__infer_shape"]
            return type(value), (parts["_FromFunctionOp__fn"], value.itypes, value.otypes, shapes)
        if isinstance(value, CodeType):  # cloudpickle hides the file's name, which errors show.
            make, parts = self.dispatch_table[CodeType](value)
            return make, tuple(value.co_filename if p == "<dynamic-code>" else p for p in parts)
        module = value if isinstance(value, ModuleType) else None
        if isinstance(value, FunctionType | type):
            module = sys.modules.get(value.__module__ or "")
        if (
            module is not None
            and _is_users_own(module)
            and module not in self._by_name
            and sys.modules.get(module.__name__) is module
            and module.__name__ not in cloudpickle.list_registry_pickle_by_value()
        ):
            cloudpickle.register_pickle_by_value(module)
            self.registered.append(module)
        return super().reducer_override(value)


def pack(value: object, shared: list[object] | None = None) -> bytes:
    """Pickle a model, or something that holds one.

    A module of the user's that cannot be pickled goes by its name, for the workers to import. The
    fingerprint shows whether theirs is the same. Parts that many fits have in common are added to
    `shared`, if it is given, and must travel apart.
    """
    by_name: list[ModuleType] = []
    while True:
        pickler = _Pickler(buffer := io.BytesIO(), by_name, shared)
        with _REGISTRY:
            try:
                pickler.dump(value)
                return buffer.getvalue()
            except Exception as error:
                if not (importable := list(filter(_is_importable, pickler.registered))):
                    raise ModelError(
                        f"The model cannot be sent to the workers: {error}. Keep a handle, a lock, "
                        "an open file or a connection in a module that every worker can import, "
                        "and have your functions fetch it from there."
                    ) from error
                by_name.append(importable[-1])
            finally:
                for module in pickler.registered:
                    cloudpickle.unregister_pickle_by_value(module)


def unpack(data: bytes, shared: list[object]) -> Any:
    """The inverse of `pack`."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> object:
            return shared[place]

    try:
        return Unpickler(io.BytesIO(data)).load()
    except Exception as error:
        raise ModelError(
            f"A worker cannot load the model ({error!r}). Install the packages that it uses on "
            "every worker, in the client's versions."
        ) from error


def _is_importable(module: ModuleType) -> bool:
    package = module.__name__.split(".")[0]
    return package != "__main__" and PathFinder.find_spec(package) is not None
