"""The SIMD code of a program with its data, once it has been seen to agree with Stan's own."""

import json
import logging
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cpm_dask.errors import ModelError
from cpm_dask.frontends.imported.machine_cache import load_or_build
from cpm_dask.frontends.stan.lowering import mir
from cpm_dask.frontends.stan.lowering.interpreter import log_density
from cpm_dask.frontends.stan.toolchain import Toolchain
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.simd.gradient import gradient
from cpm_dask.numerics.simd.machine_code import MachineCode, ObjectCode, compile_tape
from cpm_dask.numerics.simd.tape import Unsupported
from cpm_dask.numerics.simd.trace import Trace
from cpm_dask.numerics.simd.traced import Traced
from cpm_dask.source_digest import module_digest

logger = logging.getLogger(__name__)
#: The two are compared at points with coordinates up to these sizes.
_REACHES = np.repeat([0.1, 0.5, 1, 2, 4], 8)
#: Some of Stan's gradients are approximate. A gradient's error costs speed, and gives no bias.
_VALUE_TOLERANCE, _GRADIENT_TOLERANCE = 1e-8, 1e-3


class Lowered(NamedTuple):
    """A row that is not all finite is not to be used."""

    #: For the log density, and for the gradient with the log density after it; or none.
    codes: list[MachineCode]
    #: If there are none: what in the program is the reason.
    obstacle: str = ""


def lowered(
    tools: Toolchain, code: str, data: str, size: int, stans_gradient: Callable[[Floats], Floats]
) -> Lowered:
    """From this machine's cache, or else in a few seconds."""

    def load(saved: bytes) -> Lowered:
        codes, obstacle = pickle.loads(saved)
        return Lowered([each.load() for each in codes], obstacle)

    def build() -> tuple[Lowered, bytes]:
        try:
            codes = _compiled(tools.intermediate(code), data, size)
            _compare(codes[1].load(), size, stans_gradient)
            saved = pickle.dumps((codes, ""))
        except (Unsupported, ModelError) as obstacle:
            saved = pickle.dumps(([], str(obstacle)))
        return load(saved), saved

    key = code, data, tools.version, module_digest(Path(__file__))
    found = load_or_build(key, ("llvmlite", "numpy", "scipy"), build, load)
    if found.obstacle:
        logger.info("The Stan program gets no SIMD code, because of: %s", found.obstacle)
    return found


def _compiled(text: str, data: str, size: int) -> list[ObjectCode]:
    trace = Trace(size)
    with np.errstate(all="ignore"):
        try:
            level = log_density(
                mir.parse(text), json.loads(data), Traced(trace, trace.point.numbers)
            )
            tape, output = trace.tape(level.numbers)
        # stanc does not promise the form of its output, nor Stan the signatures of its functions.
        except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
            raise Unsupported(f"what gave {error!r}") from error
        alone = compile_tape(tape, output[None])
        return [alone, compile_tape(tape, np.append(gradient(tape, output), output))]


def _compare(code: MachineCode, size: int, stans_gradient: Callable[[Floats], Floats]) -> None:
    points = np.random.default_rng(0).uniform(-1, 1, (len(_REACHES), size)) * _REACHES[:, None]
    ours, theirs = code(points), stans_gradient(points)
    is_used = np.isfinite(ours).all(axis=1)
    if not is_used.any() or is_used.sum() < np.isfinite(theirs[:, -1]).sum() / 2:
        raise Unsupported("a density that it would leave to Stan at most points")
    ours, theirs = ours[is_used], theirs[is_used]
    gaps = np.abs(ours - theirs)
    is_close = gaps[:, -1] <= _VALUE_TOLERANCE * (100 + np.abs(ours[:, -1]))
    is_close &= gaps[:, :-1].max(axis=1) <= _GRADIENT_TOLERANCE * np.abs(ours[:, :-1]).max(axis=1)
    if not is_close.all():
        raise Unsupported("a density on which the two disagree")
