"""A PyMC model's log density, gradient and variables, as graphs of one point."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import rvs_in_graph
from pytensor.graph import ancestors, graph_replace

from cpm_dask.errors import ModelError
from cpm_dask.frontends.description import Description, Variable, derived_that_fit, unsupported
from cpm_dask.frontends.imported.centring import shrinkage
from cpm_dask.frontends.imported.joint_density import MANY_DISCRETE, Coordinates
from cpm_dask.frontends.imported.model import ImportedModel
from cpm_dask.frontends.imported.program import (
    PRIOR_DRAWS,
    CompiledDensity,
    NoStart,
    Reading,
    assemble,
)
from cpm_dask.frontends.imported.simplexes import CentredLogs
from cpm_dask.frontends.pymc import evidence, families, points, transforms
from cpm_dask.frontends.pymc.compiled import GraphProgram
from cpm_dask.frontends.pymc.families import plain
from cpm_dask.frontends.pymc.graphs import as_type_of, frozen, gradient_of, simplified
from cpm_dask.frontends.pymc.observations import PyMCObservations
from cpm_dask.frontends.pymc.original import PyMCOriginal
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.data_digest import describe_data

#: Transforms that only rotate or shift, so that a coordinate keeps its variable's units.
_LINEAR = {"zerosum"}
_LENGTH_TRIALS = 16


class Listing(NamedTuple):
    """What a run estimates, among the model's named variables."""

    #: Each with the expression that is shown under its name.
    parameters: dict[Any, Any]
    derived: list[Any]

    @classmethod
    def whole(cls, model: Any) -> "Listing":
        """Its free variables and its deterministics."""
        return cls({variable: variable for variable in model.free_RVs}, model.deterministics)


def read_model(model: Any, normalised: bool, listing: Listing | None = None) -> ImportedModel:
    """`from_pymc`."""
    if not isinstance(model, getattr(pm.model.core, "BaseModel", pm.Model)):
        raise ModelError(f"from_pymc takes a pymc.Model, not {type(model).__name__}.")
    if not model.free_RVs:
        raise ModelError("The PyMC model has no free variable, so there is nothing to estimate.")
    families.require_supported(model)
    reader = Reader(model, listing or Listing.whole(model), {})
    try:
        return assemble(reader.readings(), normalised)
    except NoStart:
        raise ModelError(f"{reader.impossible()} model.debug() may say why.") from None


class Reader:
    """`data` gives an input of the programs for each shared variable that is to be no constant."""

    def __init__(self, model: Any, listing: Listing, data: Mapping[Any, Any]) -> None:
        self._listing, self._data = listing, dict(data)
        self._given, model = model, transforms.with_sound_transforms(model, families.is_discrete)
        self._model, self._free = model, list(model.free_RVs)
        self._values = [model.rvs_to_values[variable] for variable in self._free]
        self._terms = dict(zip(model.basic_RVs + model.potentials, self._log_terms(), strict=True))
        self._initial = dict(zip(self._free, points.initial_point(model), strict=True))
        #: The value of each value variable, at the initial point.
        self.initial = dict(zip(self._values, self._initial.values(), strict=True))
        self.terms = list(self._terms.values())
        self.observed = [plain(model.rvs_to_values[variable]) for variable in model.observed_RVs]
        named = list(dict.fromkeys([*self._free, *listing.parameters, *listing.derived]))
        shown = [listing.parameters.get(variable, variable) for variable in named]
        expressions = map(plain, model.replace_rvs_by_values(shown))
        #: The expression that is shown under each name.
        self.named = {v.name: each for v, each in zip(named, expressions, strict=True)}
        for name, expression in (
            *((v.name, t) for v, t in self._terms.items()),
            *self.named.items(),
        ):
            if rvs_in_graph(expression):
                reason = "it depends on a random draw that is no variable of the model"
                raise unsupported(name, reason)
        shapes = self._at_initial([expression.shape for expression in self.named.values()])
        self._shapes = {v.name: tuple(s.tolist()) for v, s in zip(named, shapes, strict=True)}
        self._log_constant = sum(
            evidence.log_missing_factor(self._given, variable, self._shapes[variable.name]) or 0.0
            for variable in self._free
        )
        self._order = sorted(self._free, key=families.is_discrete)
        sizes = [self._initial[variable].size for variable in self._order]
        self._columns = dict(
            zip(self._order, np.split(np.arange(sum(sizes)), np.cumsum(sizes)), strict=False)
        )

    def _log_terms(self) -> list[Any]:
        try:
            return [plain(term) for term in self._model.logp(sum=False)]
        except (NotImplementedError, ValueError, RuntimeError):
            for variable in self._model.basic_RVs:
                try:
                    self._model.logp(variable)
                except (NotImplementedError, ValueError, RuntimeError) as error:
                    reason = f"PyMC finds no log density for it. {error}"
                    raise unsupported(variable.name, reason) from error
            raise

    def _at_initial(self, outputs: list[Any]) -> list[Any]:
        return [each[0] for each in points.evaluate(outputs, 1, self.initial)] if outputs else []

    def _varies(self, expression: Any) -> bool:
        return not set(self._free).isdisjoint(ancestors([expression]))

    def impossible(self, terms: list[Any] | None = None) -> str:
        """Why there is no start, from the values of the `terms` at the initial point."""
        named = zip(self._terms, terms or self._at_initial(self.terms), strict=True)
        names = ", ".join(f'"{v.name}"' for v, term in named if not np.isfinite(term).all())
        return (
            f"The log density of {names or 'a term'} is -inf or NaN at the initial point, and so "
            "is the model's at every draw of the prior."
        )

    def readings(self) -> Iterator[Reading]:
        """Build the graphs and compile them: with the hierarchies recentred, and then as given."""
        model, coordinates = self._model, self._coordinates()
        no_evidence, may_be_improper = evidence.missing_evidence(self._given, self._shapes)
        observed = self._at_initial(self.observed)
        description = self.description(self._shapes, observed)._replace(no_evidence=no_evidence)
        observations = PyMCObservations(model, observed, {})
        width = len(description.names())
        shown = {v: self.named[v.name] for v in (*description.parameters, *description.derived)}
        terms = {variable.name: term for variable, term in self._terms.items()}
        original = PyMCOriginal(self._values, terms, shown, self._unpack)
        start = self._flatten([value[None] for value in self._initial.values()])[0]
        values, drawn = points.prior_draws(model, PRIOR_DRAWS)
        draws = self._flatten(values)
        for point in draws[:_LENGTH_TRIALS]:  # It refuses a deterministic of varying length.
            original.evaluate(point)
        custom = [
            variable.name
            for variable in drawn
            if any(map(families.is_custom, families.laws(model, variable)))
            and not families.is_discrete(variable)
        ]
        recentred = [variable for variable in self._free if self._has_random_scale(variable)]
        for scaled in [recentred, []] if recentred else [[]]:
            hierarchy = np.concatenate([np.arange(0), *(self._columns[v] for v in scaled)])
            inputs, log_density, outputs, factors = self._graphs(scaled, list(shown.values()))
            gradient = gradient_of(log_density, inputs[0], coordinates.size)
            density = CompiledDensity(
                GraphProgram("the model's log density", inputs, log_density[None], 1),
                None
                if gradient is None
                else GraphProgram("the model's gradient", inputs, gradient, coordinates.size + 1),
                GraphProgram("the model's variables", inputs, outputs, width + 2 * len(hierarchy)),
                np.zeros((2, len(hierarchy))),
                gradient_has_value=True,
            )
            if len(coordinates.bounds) >= MANY_DISCRETE:
                count = sum(self._at_initial([term.size for term in self._terms.values()]))
                program = GraphProgram(
                    "the model's factors", inputs, simplified(factors), int(count)
                )
                density = density._replace(factors_program=program)
            is_centred = any(map(self._may_have_neck, set(self._free) - set(scaled)))
            yield Reading(
                density, coordinates, description, original, start, draws, hierarchy, custom,
                may_be_improper, is_centred, observations,
            )  # fmt: skip

    def description(
        self, shapes: Mapping[str, tuple[int, ...]], observed: list[Any]
    ) -> Description:
        """With these shapes of the `named`, and these values of the `observed`."""
        model = self._model

        def described(variable: Any) -> Variable:
            name, dims = variable.name, tuple(model.named_vars_to_dims.get(variable.name, ()))
            return Variable(name, shapes[name], dims, families.is_discrete(variable))

        derived = list(map(described, self._listing.derived))
        kept = derived_that_fit(derived)
        vectors = [
            data
            for variable, data in zip(model.observed_RVs, observed, strict=True)
            if getattr(variable.owner.op, "ndim_supp", 0) == 1
        ]
        return Description(
            parameters=list(map(described, self._listing.parameters)),
            derived=kept,
            coords={dim: values for dim, values in model.coords.items() if values is not None},
            entries=describe_data(observed, vectors),
            left_out=[variable.name for variable in derived if variable not in kept],
        )

    def _steps(self, variable: Any) -> list[str]:
        return transforms.kinds(self._model.rvs_to_transforms[variable])

    def _bounds(self, variable: Any) -> tuple[Any, Any, bool]:
        def value_of(expression: Any) -> Any:
            return self._at_initial(self._model.replace_rvs_by_values([expression]))[0]

        draw = families.draw_of(self._model, variable)
        return families.discrete_bounds(draw, value_of, self._varies)

    def _coordinates(self) -> Coordinates:
        owners, is_transformed, bounds = [], [np.zeros(0, bool)], [np.empty((0, 2))]
        shapes = dict[str, Any]()
        for variable in self._order:
            shape, full = self._initial[variable].shape, self._shapes[variable.name]
            is_simplex = self._steps(variable) == ["simplex"] and full[:-1] == shape[:-1]
            shapes[variable.name] = (full, CentredLogs(full[-1])) if is_simplex else (shape, None)
            owners += [variable.name] * len(self._columns[variable])
            if families.is_discrete(variable):
                ends = self._bounds(variable)[:2]
                bounds.append(np.column_stack([np.broadcast_to(e, shape).ravel() for e in ends]))
                continue
            is_log = np.full(shape, bool(set(self._steps(variable)) - _LINEAR))
            if self._steps(variable) == ["ordered"]:  # The first of each row is no gap.
                is_log[..., 0] = getattr(self._model.rvs_to_transforms[variable], "positive", False)
            is_transformed.append(is_log.ravel())
        return Coordinates(tuple(owners), np.concatenate(is_transformed), np.vstack(bounds), shapes)

    def _flatten(self, values: list[Any]) -> Floats:
        """Points, from an array for each free variable with the draws on its first axis."""
        flat = np.empty((len(values[0]), sum(map(len, self._columns.values()))))
        for variable, part in zip(self._free, values, strict=True):
            if self._steps(variable) == ["circular"]:
                part = 2 * np.arctanh(np.clip(part / np.pi, -0.999, 0.999))
            flat[:, self._columns[variable]] = part.reshape(len(flat), -1)
        return flat

    def _unpack(self, point: Floats) -> tuple[list[Any], float]:
        """The inverse of `_flatten`, and the Jacobians and constants that `_graphs` adds."""
        values, added = [], self._log_constant
        for variable, value in zip(self._free, self._values, strict=True):
            part = point[self._columns[variable]].reshape(self._initial[variable].shape)
            if self._steps(variable) == ["circular"]:
                added += np.log(np.pi / 2 / np.cosh(part / 2) ** 2).sum()
                part = np.pi * np.tanh(part / 2)
            values.append(np.asarray(part, value.dtype))
        return values, added

    def _has_random_scale(self, variable: Any) -> bool:
        law = families.location_scale(self._model, variable)
        return law is not None and self._varies(law[1][-1])

    def _may_have_neck(self, variable: Any) -> bool:
        """Whether other variables may set its spread."""
        law = families.location_scale(self._model, variable)
        spreads = variable.owner.inputs if law is None else law[1][-1:]
        return not families.is_discrete(variable) and any(map(self._varies, spreads))

    def _graphs(self, scaled: list[Any], shown: list[Any]) -> tuple[list[Any], Any, Any, Any]:
        """A `Program`'s inputs, the log density, and `CompiledDensity`'s values and factors."""
        point = pt.tensor("point", shape=(sum(map(len, self._columns.values())),), dtype="float64")
        recentred = sum(len(self._columns[variable]) for variable in scaled)
        centring = pt.tensor("centring", shape=(2, recentred), dtype="float64")
        terms, replacements = dict(self._terms), dict[Any, Any]()
        locs, scales, jacobians, used = [], [], [], 0
        for variable, value in zip(self._free, self._values, strict=True):
            shape, columns = self._initial[variable].shape, self._columns[variable]
            first = int(columns[0]) if len(columns) else 0
            free = point[first : first + len(columns)].reshape(shape) if shape else point[first]
            if variable in scaled:
                standard, parameters = families.location_scale(self._model, variable)  # type: ignore[misc]
                parameters = self._model.replace_rvs_by_values(parameters)
                *others, loc, scale = graph_replace(parameters, replacements, strict=False)
                rows = centring[:, used : (used := used + len(columns))]
                factor, shift = shrinkage(loc, scale, *(rows[i].reshape(shape) for i in (0, 1)))
                residual = factor * (free + shift)
                term = pm.logp(standard(*others), residual, warn_rvs=False) + pt.log(factor)
                terms[variable], free = pt.switch(scale > 0, term, -np.inf), loc + scale * residual
                locs.append(pt.broadcast_to(loc, shape))
                scales.append(pt.broadcast_to(scale, shape))
            elif self._steps(variable) == ["circular"]:
                # PyMC lets an angle run round for ever, which has no finite mass.
                log_jacobian = np.log(2 * np.pi) + free - 2 * pt.softplus(free)
                jacobians.append(log_jacobian.sum())
                free = np.pi * pt.tanh(free / 2)
            elif families.is_discrete(variable) and not self._bounds(variable)[2]:
                # Outside its support it may be no valid index, so the rest sees a value that is.
                own = replacements | {value: as_type_of(value, free)}
                terms[variable] = graph_replace(terms[variable], own, strict=False)
                free = pt.switch(terms[variable].sum() > -np.inf, free, self._initial[variable])
            replacements[value] = as_type_of(value, free)
        constant = np.float64(self._log_constant)
        log_density = pt.add(constant, *jacobians, *(term.sum() for term in terms.values()))
        parts = [*shown, *locs, *scales]
        values = pt.concatenate([part.ravel().astype("float64") for part in parts])
        factors = pt.concatenate([term.ravel().astype("float64") for term in terms.values()])
        outputs = graph_replace([log_density, values, factors], replacements, strict=False)
        outputs = frozen(graph_replace(outputs, self._data, strict=False))
        inputs = [point, centring, *self._data.values()]
        return inputs, simplified(outputs[0]), simplified(outputs[1]), outputs[2]
