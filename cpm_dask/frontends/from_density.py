"""`from_density`: one log density, with no prior to draw from."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cpm_dask.budget import Budget, accounting, count_checks
from cpm_dask.density.calls import (
    VECTORISING,
    DrawFunction,
    Parameters,
    as_numbers,
    draw_functions,
    show,
)
from cpm_dask.density.supports import joint_support, transform_onto
from cpm_dask.density.transforms import Interval, Transform
from cpm_dask.errors import ModelError
from cpm_dask.frontends.description import Description, Variable
from cpm_dask.frontends.imported.density import ImportedDensity
from cpm_dask.frontends.imported.joint_density import BATCH_SIZE, Coordinates, defined_log_density
from cpm_dask.frontends.imported.model import ImportedModel
from cpm_dask.frontends.imported.pseudo_prior import fit_pseudo_prior
from cpm_dask.frontends.model import checks
from cpm_dask.frontends.model.model import Model
from cpm_dask.numerics.arrays import Floats, Mask
from cpm_dask.settings import true_or_false

_CHECKED_DRAWS = 7
_NO_EVIDENCE = (
    "from_density has one log density, and cannot tell its prior or its constant. If it has all "
    "its constants, pass normalised=True."
)


def from_density(
    log_density: Callable[[Parameters], ArrayLike],
    start: Mapping[str, ArrayLike],
    gradient: Callable[[Parameters], Mapping[str, ArrayLike]] | None = None,
    support: Mapping[str, str | tuple[ArrayLike, ArrayLike]] | None = None,
    statistics: Mapping[str, Callable[[Parameters], ArrayLike]] | None = None,
    vectorized: bool = True,
    *,
    normalised: bool = False,
) -> Model:
    """A model from the log of a posterior density.

    Functions are given a dict of arrays, each with n draws on its first axis.

    Args:
        log_density: The draws to n values, up to a constant; -inf outside the support.
        start: One value of each parameter, at which the density is positive. It sets the shapes,
            and modes are sought only from there. Every parameter is continuous.
        gradient: The draws to a dict with the gradient of `log_density` for each parameter.
        support: For each constrained parameter, its bounds or a word, as in `Prior`.
        statistics: Further functions of the draws, each to an array of shape (n, ...).
        vectorized: False if the functions take one draw at a time.
        normalised: True if the density is prior × likelihood with all their constants. Only then
            is its integral reported, as the evidence.
    """
    no_evidence = None if true_or_false("normalised", normalised) else _NO_EVIDENCE
    given = {"log_density": log_density, "gradient": gradient}
    functions, derived_functions = draw_functions(given, statistics, vectorized, BATCH_SIZE)
    if not isinstance(start, Mapping) or not start:
        raise ModelError('start must map names to values, like {"x": np.zeros(3)}.')
    if not isinstance(support, Mapping | None) or not set(support or ()) <= set(start):
        raise ModelError(f"support must be a dict with keys among {', '.join(map(str, start))}.")
    blocks, point = _read_start(start, support or {})
    function = functions["log_density"]
    density = _UsersDensity(
        blocks,
        function if vectorized else function._replace(function=partial(_or_nan, log_density)),
        functions.get("gradient"),
        derived_functions,
    )
    coordinates = Coordinates(
        tuple(block.variable.name for block in blocks for _ in range(block.transform.free)),
        np.concatenate([block.is_transformed for block in blocks]),
        shapes={block.variable.name: block.shape for block in blocks},
        bounded=np.flatnonzero(np.concatenate([block.is_bounded for block in blocks])),
    )
    with np.errstate(all="ignore"), accounting(budget := Budget.local()):
        density.check_start(point)
        law = fit_pseudo_prior(density, coordinates, point)
        steps = np.random.default_rng(0).uniform(-0.1, 0.1, (_CHECKED_DRAWS, len(point)))
        derived = density.check_functions(point + law.scales * steps)
    description = Description([b.variable for b in blocks], derived, no_evidence=no_evidence)
    imported = ImportedDensity(
        density, coordinates, law, point, may_be_improper=True, may_be_centred=True,
        import_calls=budget.checks,
    )  # fmt: skip
    return ImportedModel(imported, description)


def _or_nan(function: Callable[[Parameters], ArrayLike], draw: Parameters) -> ArrayLike:
    """Scalar code raises where NumPy would overflow, and the search for modes goes that far."""
    try:
        return function(draw)
    except (OverflowError, np.linalg.LinAlgError):
        return np.nan


class _Block(NamedTuple):
    """One parameter, and its coordinates in a point."""

    variable: Variable
    transform: Transform
    columns: slice
    is_transformed: Mask

    @property
    def shape(self) -> tuple[tuple[int, ...], Transform | None]:
        """Its entry in `Coordinates.shapes`."""
        return self.variable.shape, None if type(self.transform) is Interval else self.transform

    @property
    def is_bounded(self) -> Mask:
        """For each coordinate, whether the values stay within bounds along it."""
        far = np.full((2, self.transform.free), [[-1000.0], [1000.0]])
        with np.errstate(all="ignore"):
            is_finite = np.asarray(~np.isinf(self.transform.forward(far)[0]).any(axis=0))
        is_own = len(is_finite) == self.transform.free
        return self.is_transformed & (is_finite if is_own else is_finite.all())


def _read_start(
    start: Mapping[str, ArrayLike], support: Mapping[str, Any]
) -> tuple[list[_Block], Floats]:
    blocks, parts, used = [], [], 0
    for name, given in start.items():
        value = np.asarray(given)
        if not isinstance(name, str) or value.dtype.kind not in "iuf" or not value.size:
            raise ModelError(f"start must map names to real numbers, not {name!r} to {given!r}.")
        x = value.astype(float).reshape(1, -1)
        kind, *bounds = joint_support(name, support.get(name), x.reshape(1, *value.shape))
        try:
            low, high = (np.broadcast_to(b, value.shape).ravel().astype(float) for b in bounds)
        except ValueError:
            raise ModelError(f'The bounds of "{name}" must fit its shape, {value.shape}.') from None
        special = transform_onto(kind, value.shape, low, high, x)
        transform = special or Interval(low, high)
        if not transform.is_inside(x)[0]:
            raise ModelError(f'The start of "{name}" must lie strictly inside its support.')
        is_log = np.ones(transform.free, bool) if special else np.isfinite(low) | np.isfinite(high)
        if kind == "ordered":  # The first of each row is no gap.
            is_log[:: value.shape[-1]] = (np.isfinite(low) | np.isfinite(high))[:: value.shape[-1]]
        columns = slice(used, used := used + transform.free)
        blocks.append(_Block(Variable(name, value.shape), transform, columns, is_log))
        parts.append(transform.inverse(x)[0])
    return blocks, np.concatenate(parts)


class _UsersDensity:
    """The user's functions, on the unconstrained scale."""

    def __init__(
        self,
        blocks: list[_Block],
        function: DrawFunction,
        gradient: DrawFunction | None,
        statistics: dict[str, DrawFunction],
    ) -> None:
        self._blocks, self._function, self._gradient = blocks, function, gradient
        self._statistics = statistics
        self.has_gradient = gradient is not None
        self.vectorized = function.vectorized

    def _constrain(self, points: Floats) -> tuple[Parameters, Floats]:
        """The draws, and the log Jacobian: NaN where a value has been rounded onto a bound."""
        draws, log_jacobian = {}, np.zeros(len(points))
        for variable, transform, columns, _ in self._blocks:
            x, term = transform.forward(points[:, columns])
            draws[variable.name] = x.reshape(len(x), *variable.shape)
            log_jacobian += np.where(transform.is_inside(x), term, np.nan)
        return draws, log_jacobian

    def log_density(self, points: Floats) -> Floats:
        count_checks(len(points))
        draws, values = self._constrain(points)
        if (inside := ~np.isnan(values)).any():
            count = int(inside.sum())
            own = self._function({name: part[inside] for name, part in draws.items()})
            if own.shape not in ((count,), (count, 1)):
                raise ModelError(
                    f"log_density returned shape {own.shape} for {count} draws, where shape "
                    f"({count},) is needed. {VECTORISING}"
                )
            values[inside] += own.reshape(count)
        return values

    def gradient(self, points: Floats) -> Floats:
        assert self._gradient is not None
        count_checks(len(points))
        draws, log_jacobian = self._constrain(points)
        gradient = np.zeros(points.shape)
        if (inside := ~np.isnan(log_jacobian)).any():
            in_x = self._gradient({name: x[inside] for name, x in draws.items()}, self._flatten)
            ends = np.cumsum([block.variable.size for block in self._blocks])
            for block, part in zip(self._blocks, np.split(in_x, ends, axis=1), strict=False):
                z = points[inside, block.columns]
                gradient[inside, block.columns] = block.transform.pull_back(z, part)
        return gradient

    def value_and_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        values, gradient = self.log_density(points), np.zeros(points.shape)
        if (is_possible := np.isfinite(values)).any():
            gradient[is_possible] = self.gradient(points[is_possible])
        return values, gradient

    def _flatten(self, output: Any, label: str, lead: tuple[int, ...]) -> Floats:
        shapes = {block.variable.name: (*lead, *block.variable.shape) for block in self._blocks}
        if not isinstance(output, Mapping) or set(output) != set(shapes):
            raise ModelError(f"{label} must return a dict with the keys {', '.join(shapes)}.")
        parts = {name: as_numbers(label, output[name]) for name in shapes}
        for name, part in parts.items():
            if part.shape != shapes[name]:
                raise ModelError(
                    f'{label} gave "{name}" the shape {part.shape}, not {shapes[name]}.'
                )
        return np.concatenate([part.reshape(*lead, -1) for part in parts.values()], axis=-1)

    def values(self, points: Floats) -> Floats:
        draws = self._constrain(points)[0]
        parts = [*draws.values(), *(function(draws) for function in self._statistics.values())]
        return np.hstack([part.reshape(len(points), -1) for part in parts])

    def check_start(self, point: Floats) -> None:
        """The density must be positive at the start. A call there also sizes the batches."""
        draws = self._constrain(np.tile(point, (_CHECKED_DRAWS if self.vectorized else 1, 1)))[0]
        self._function = self._function.within_memory(draws)
        self._gradient = self._gradient and self._gradient.within_memory(draws)
        if self.vectorized:
            checks.check_draws_apart(self._function, draws)
        if not np.isfinite(value := self.log_density(point[None])[0]):
            raise ModelError(
                f"log_density is {value} at the start, {show(draws, 0)}. Start where it is finite."
            )

    def check_functions(self, points: Floats) -> list[Variable]:
        """Make `Model`'s checks at these points. Returns the statistics' shapes."""
        draws = self._constrain(points)[0]
        checks.check_draws_apart(self._function, draws)
        if self._gradient is not None:
            row = checks.wrong_gradient_at(
                partial(defined_log_density, self), self.gradient, points, points,
                lambda steps: (points + steps, np.ones(len(points), dtype=bool)),
            )  # fmt: skip
            if row is not None:
                raise ModelError(
                    f"gradient does not match log_density, for instance at {show(draws, row)}. It "
                    "must be the gradient with respect to the parameters as named."
                )
        return [
            Variable(name, checks.check_draws_apart(function, draws).shape[1:])
            for name, function in self._statistics.items()
        ]
