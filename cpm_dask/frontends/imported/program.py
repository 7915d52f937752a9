"""A density from compiled programs, as the importers of PyMC, NumPyro and Stan make them."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from cpm_dask.budget import Budget, accounting, count_checks
from cpm_dask.density.calls import DrawFunction
from cpm_dask.density.symmetry import Symmetry, find_symmetries
from cpm_dask.errors import ModelError
from cpm_dask.frontends.description import ATOM, Description, unsupported
from cpm_dask.frontends.imported.centring import Hierarchy
from cpm_dask.frontends.imported.density import ImportedDensity
from cpm_dask.frontends.imported.joint_density import (
    BATCH_SIZE,
    Coordinates,
    JointDensity,
    defined_log_density,
)
from cpm_dask.frontends.imported.model import ImportedModel
from cpm_dask.frontends.imported.observations import Observations
from cpm_dask.frontends.imported.pseudo_prior import fit_pseudo_prior
from cpm_dask.frontends.imported.rotation import Rotated, rotated
from cpm_dask.frontends.imported.self_check import Comparison, Original, has_atom
from cpm_dask.numerics.arrays import Floats, Integers

#: The importers draw this many times from the prior, to place the pseudo-prior.
PRIOR_DRAWS = 200
_START_TRIALS = 64


class Program(Protocol):
    """Compiled code, which pickles as its source."""

    def load(self) -> None:
        """Compile it, unless this process or this machine has."""

    def __call__(self, points: Floats, centring: Floats) -> Floats:
        """A row of output for each point. `centring` has the λ and the η in two rows."""


class CompiledDensity(NamedTuple):
    """`JointDensity`."""

    log_density_program: Program
    #: It gives the gradient, and then the log density.
    gradient_program: Program | None
    #: It gives `values`, and then the loc and the τ of each coordinate that `centring` changes.
    values_program: Program
    centring: Floats
    vectorized: bool = True
    #: False in a model that release 0.2.0 stored, whose program gives the gradient alone.
    gradient_has_value: bool = False
    #: It gives `LogDensity.factors`. Only a model with many discrete parameters has one.
    factors_program: Program | None = None

    @property
    def has_gradient(self) -> bool:
        """Whether every part of the model has one."""
        return self.gradient_program is not None

    def _run(self, label: str, program: Program | None, points: Floats) -> Floats:
        """In batches that can be cancelled, and with an error that shows the point."""
        assert program is not None
        program.load()  # Outside the call, which would else be reported as one that hangs.

        def function(draws: dict[str, Floats]) -> Floats:
            return program(draws["the unconstrained point"], self.centring)

        calls = DrawFunction(label, function, True, BATCH_SIZE, may_drop_axis=False)
        return calls({"the unconstrained point": points})

    def log_density(self, points: Floats) -> Floats:
        """`JointDensity.log_density`."""
        count_checks(len(points))
        return self._run("The model's log density", self.log_density_program, points)[:, 0]

    def gradient(self, points: Floats) -> Floats:
        """`JointDensity.gradient`."""
        return self.value_and_gradient(points)[1]

    def value_and_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        """`JointDensity.value_and_gradient`."""
        count_checks(len(points))
        output = self._run("The model's gradient", self.gradient_program, points)
        if not self.gradient_has_value:
            return self.log_density(points), output
        return output[:, -1], output[:, :-1]

    def values(self, points: Floats) -> Floats:
        """`JointDensity.values`."""
        return self._outputs(points)[0]

    def factors(self, points: Floats) -> Floats:
        """`LogDensity.factors`."""
        return self._run("The model's factors", self.factors_program, points)

    def frames(self, points: Floats) -> tuple[Floats, Floats]:
        """`Hierarchy.frames`."""
        loc, scale = np.split(self._outputs(points)[1], 2, axis=1)
        return loc, scale

    def _outputs(self, points: Floats) -> list[Floats]:
        output = self._run("The model's variables", self.values_program, points)
        return np.split(output, [output.shape[1] - self.centring.size], axis=1)


class Reading(NamedTuple):
    """What an importer found in a model."""

    density: CompiledDensity
    coordinates: Coordinates
    description: Description
    #: None where the programs are the library's own code.
    original: Original | None
    #: The library's own initial point, and points from the prior: NaN where it has no sampler.
    start: Floats
    draws: Floats
    #: The coordinates that `centring` changes. In `start` and `draws`, they are yet to be set.
    hierarchy: Integers
    #: The continuous parameters whose density and sampler the user wrote.
    custom: Sequence[str]
    #: As for `LogDensity`.
    may_be_improper: bool
    may_be_centred: bool
    observations: Observations | None = None
    #: As for `ImportedModel`.
    repeatable: int | None = None

    @property
    def fixed_point(self) -> Floats:
        """One near the start, at which two models or two data sets can be told apart."""
        point, size = np.nan_to_num(self.start), self.coordinates.size
        point[:size] += np.random.default_rng(0).uniform(-0.1, 0.1, size)
        return point

    def level(self) -> float:
        """The compiled log density there."""
        return float(self.density.log_density(self.fixed_point[None])[0])


def assemble(readings: Iterable[Reading], normalised: bool = False) -> ImportedModel:
    """The first reading that is true to the original. Each has fewer rewrites than the last."""
    with np.errstate(all="ignore"), accounting(budget := Budget.local()):
        for reading in readings:
            density, comparison, start, draws = _recentred(reading)
            filled = np.where(np.isfinite(draws), draws, start)
            if (disagreement := comparison and comparison.disagreement(start, filled)) is None:
                break
        else:
            raise ModelError(
                f"The model is not supported: once it is compiled, {disagreement}. Does it draw "
                "random numbers of its own, or keep a state between calls?"
            )
        coordinates, description = reading.coordinates, reading.description
        _require_no_atom(reading, density, np.where(np.isnan(draws), start, draws))
        if normalised:
            description = description._replace(no_evidence=None)
        elif (
            not description.no_evidence
            and comparison
            and (name := comparison.first_undefined(filled))
        ):
            description = description._replace(
                no_evidence=f'the priors allow parameters for which "{name}" has no distribution, '
                "such as a negative scale, so that an unknown part of them is cut off."
            )
        description = description._replace(signature=_signature(reading))
        coordinates = coordinates._replace(bounded=_bounded(reading, density, start))
        is_symmetric = bool(_symmetries(density, coordinates, start))
        turned = None if is_symmetric else rotated(density, coordinates, start)
        if turned is not None:
            draws, start = turned.rotate(filled), turned.rotate(start[None])[0]
        law = fit_pseudo_prior(turned or density, coordinates, start, draws)
    imported = ImportedDensity(
        turned or density, coordinates, law, start, may_be_improper=reading.may_be_improper,
        may_be_centred=reading.may_be_centred, import_calls=budget.checks,
        factors=None if density.factors_program is None else partial(_factors, density, turned),
    )  # fmt: skip
    return ImportedModel(imported, description, reading.observations, reading.repeatable)


def _signature(reading: Reading) -> float | None:
    """The library's own log density at the fixed point."""
    original = reading.original
    level = original.evaluate(reading.fixed_point).log_density if original else reading.level()
    return level if np.isfinite(level) else None


def _factors(density: CompiledDensity, turned: Rotated | None, points: Floats) -> Floats:
    return density.factors(points if turned is None else turned.restore(points))


def _symmetries(density: JointDensity, coordinates: Coordinates, start: Floats) -> list[Symmetry]:
    """A change of coordinates must keep these, for the adaptation to find them."""
    points = np.tile(start, (2, 1))
    points[:, : coordinates.size] += np.random.default_rng(0).normal(0, 0.1, (2, coordinates.size))
    layout = coordinates.layout(np.arange(len(start)))
    return find_symmetries(
        partial(defined_log_density, density), layout, coordinates.bounds, points
    )


def _bounded(reading: Reading, density: JointDensity, start: Floats) -> Integers:
    """The coordinates of the variables whose values come to rest, far out on both sides."""
    coordinates, parameters = reading.coordinates, reading.description.parameters
    owners = np.array(coordinates.owners[: coordinates.size])
    ends = np.cumsum([variable.size for variable in parameters])
    is_bounded = np.zeros(coordinates.size, bool)
    for variable, end in zip(parameters, ends, strict=True):
        own = np.flatnonzero(owners == variable.name)
        if not len(own) or not coordinates.is_transformed[own].all():
            continue
        points = np.tile(start, (4, 1))
        points[:, own] = np.array([[-50], [50], [-60], [60]])
        with suppress(ModelError):
            values = density.values(points)[:, end - variable.size : end]
            is_resting = np.isclose(values[:2], values[2:], rtol=1e-3, atol=1e-3).all(axis=0)
            is_bounded[own] = is_resting if is_resting.size == len(own) else is_resting.all()
    return np.flatnonzero(is_bounded)


def _recentred(reading: Reading) -> tuple[CompiledDensity, Comparison | None, Floats, Floats]:
    """The density with its hierarchy's coordinates chosen; and the start and the draws in those."""
    density, coordinates, columns = reading.density, reading.coordinates, reading.hierarchy
    rng, start, draws = np.random.default_rng(0), reading.start.copy(), reading.draws.copy()
    start[columns], draws[:, columns] = 0.0, rng.standard_normal((len(draws), len(columns)))
    start = _possible_start(reading, start, draws)
    hierarchy, centring = Hierarchy(columns, density.frames), density.centring
    if len(columns) and density.has_gradient:
        centring = hierarchy.fit(density, start, coordinates.size)
        for symmetry in _symmetries(density, coordinates, start):
            for member in symmetry.members:
                if (own := np.isin(columns, member.part.columns)).any():
                    centring[:, own] = centring[:, own].mean(axis=1, keepdims=True)
        filled = np.where(np.isfinite(draws), draws, start)
        draws[:, columns] = hierarchy.move(filled, centring)[:, columns]
        start = hierarchy.move(start[None], centring)[0]
    density = density._replace(centring=centring)
    if reading.original is None:
        return density, None, start, draws
    variables = [*reading.description.parameters, *reading.description.derived]
    to_library = partial(Hierarchy(columns, density.frames).centred, fitted=centring)
    comparison = Comparison(density, coordinates, variables, reading.original, to_library)
    return density, comparison, start, draws


def _require_no_atom(reading: Reading, density: JointDensity, draws: Floats) -> None:
    if not reading.custom:
        return
    parameters = reading.description.parameters
    ends = np.cumsum([variable.size for variable in parameters])
    for variable, values in zip(parameters, np.split(density.values(draws), ends, 1), strict=False):
        if variable.name in reading.custom and has_atom(values):
            raise unsupported(variable.name, ATOM)


def _possible_start(reading: Reading, start: Floats, draws: Floats) -> Floats:
    """The initial point if the density is positive there; else such a point, or an error."""
    size, known = reading.coordinates.size, np.where(np.isfinite(start), start, 0.0)
    jittered = np.tile(known, (_START_TRIALS, 1))
    jittered[:, :size] += np.random.default_rng(0).uniform(-2, 2, (_START_TRIALS, size))
    drawn = np.where(np.isfinite(draws), draws, known)
    # Among hundreds of latents, some are always too low for the data, or too high.
    extremes = np.tile(jittered, (2, 1, 1))
    extremes[..., size:] = np.array([drawn.min(axis=0), drawn.max(axis=0)])[:, None, size:]
    for points in (known[None], np.vstack([drawn, jittered, *extremes])):
        values = defined_log_density(reading.density, points)
        if values.max() > -np.inf:
            return np.array(points[values.argmax()])
    raise NoStart


class NoStart(ModelError):
    """The density is zero or undefined wherever it was tried. The importer says at which term."""
