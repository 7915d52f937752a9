"""A Stan program and its data, as the text that travels to every worker."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cpm_dask.errors import InputError, ModelError
from cpm_dask.frontends.stan.toolchain import Toolchain

Data = Mapping[str, Any] | str | os.PathLike[str] | None


class Source(NamedTuple):
    """A program with its includes written out, and what stanc knows of it."""

    code: str
    #: For Stan's messages.
    name: str
    #: By block and then by variable: its "type" and its count of "dimensions".
    information: dict[str, Any]


def read_program(given: str | os.PathLike[str], tools: Toolchain) -> Source:
    """From a file, or from the program's own text."""
    if not isinstance(given, str | os.PathLike):
        raise ModelError(f"from_stan takes a path or a program's text, not {type(given).__name__}.")
    is_text = isinstance(given, str) and bool(re.search(r"[{\n]", given))
    path = Path("model.stan") if is_text and not os.path.isfile(given) else Path(given)
    code = str(given) if is_text and not os.path.isfile(given) else _read(path)
    name, includes = re.sub(r"[^\w. -]", "_", path.name), f"--include-paths={path.parent}"
    information = tools.information(code, name, includes)
    if information["included_files"]:
        code = tools.stanc(code, name, includes, "--auto-format", "--canonicalize=includes")
    return Source(code, name, information)


def read_data(given: Data, declared: Mapping[str, Any]) -> dict[str, Any]:
    """JSON values for the variables that the program declares. As in Stan, others are ignored."""
    if isinstance(given, str | os.PathLike):
        try:
            given = json.loads(_read(path := Path(given)))
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(f"{path} is not JSON: {error}.") from None
    if not isinstance(given := {} if given is None else given, Mapping):
        raise InputError(
            f'Stan\'s data must map names to values, like {{"N": 8}}, not {type(given).__name__}.'
        )
    return {
        name: _plain(name, given[name], declared[name]["type"])
        for name in declared
        if name in given
    }


def _read(path: Path) -> str:
    try:
        content = path.expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    # Only a comment or a printed text can hold what is not ASCII.
    return content.decode(json.detect_encoding(content), errors="replace").replace("\r\n", "\n")


def _plain(name: str, value: Any, kind: str | list[Any]) -> Any:
    """`kind` is "int", "real" or "complex"; or for a tuple, its members' declarations."""
    if isinstance(kind, list):
        if isinstance(value, Mapping):
            value = tuple(value.get(str(number + 1)) for number in range(len(value)))
        if isinstance(value, tuple) and len(value) == len(kind):
            members = enumerate(zip(value, kind, strict=True), 1)
            return {str(number): _plain(name, v, member["type"]) for number, (v, member) in members}
        if isinstance(value, list):
            return [_plain(name, each, kind) for each in value]
        raise InputError(f'The data "{name}" must hold tuples of {len(kind)}.')
    try:
        if np.ma.is_masked(value) or (array := np.asarray(value)).dtype.kind in "mM":
            raise ValueError
        if array.dtype.kind in "OUS":  # Stan's JSON may have "NaN" and "Inf" as text.
            array = np.vectorize(float, [float])(array)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f'The data "{name}" must be a number, or a full rectangular array of numbers.'
        ) from None
    if array.dtype.kind == "c":
        return np.stack([array.real, array.imag], axis=-1).tolist()
    with np.errstate(invalid="ignore"):
        is_whole = kind == "int" and np.array_equal(array.astype(np.int64), array)
    return array.astype(np.int64 if is_whole else np.float64).tolist()
