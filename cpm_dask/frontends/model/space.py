"""A model's prior: the layout of its parameters, its draws, its density and its gradient."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator

from cpm_dask.density.calls import (
    DrawFunction,
    Parameters,
    as_array,
    call,
    log_densities,
    select,
    show,
)
from cpm_dask.density.supports import Support, joint_support, transform_onto
from cpm_dask.density.transforms import Interval, Transform, rows_between
from cpm_dask.errors import ModelError
from cpm_dask.frontends.distributions.closed_forms import ClosedForm, ClosedForms
from cpm_dask.frontends.distributions.marginal import Density, Marginal, Nudges
from cpm_dask.frontends.distributions.reader import read_marginal
from cpm_dask.frontends.model.atoms import Atoms, find_atoms
from cpm_dask.frontends.model.caveats import Caveat
from cpm_dask.frontends.model.columns import Block, Columns
from cpm_dask.frontends.model.priors import Prior
from cpm_dask.frontends.model.randomness import Function, check_sampler
from cpm_dask.numerics.arrays import Floats, Mask

# A joint prior's draws must show its supports. SciPy takes a tenth of a second for some draws.
_JOINT_PROBE_DRAWS, _PROBE_DRAWS = 256, 16
#: A survey of this many such batches shows an atom of 0.2%. A wide prior gets fewer.
_SURVEY_BATCHES, _FEWEST_BATCHES, _SURVEY_VALUES = 32, 8, 2**22
#: The density of fewer draws than this cannot be compared with their sampler.
_FEWEST_INSIDE = 32
_ON_AN_ATOM = (
    'The prior of "{}" has a point mass, and a draw that lies on one never moves. It is faster to '
    "make that choice a parameter of its own, a boolean or an index."
)


def _whole_batches(name: str, function: Any) -> DrawFunction | None:
    return None if function is None else DrawFunction(f"The prior's {name}", function, True, 2**30)


def _call_sampler(sample: Function, rng: Generator, count: int) -> Parameters:
    draws = call("The prior's sample", sample, rng, count)
    if not isinstance(draws, Mapping) or not draws:
        raise ModelError("The prior's sample(rng, n) must return a dict of arrays.")
    arrays = {n: np.array(as_array(f'The prior\'s sample of "{n}"', v)) for n, v in draws.items()}
    for name, values in arrays.items():
        if values.shape[:1] != (count,):
            raise ModelError(
                f'The prior\'s sample(rng, {count}) gave "{name}" the shape '
                f"{values.shape}. The draws must be on the first axis."
            )
    return arrays


def _trial_draws(sample: Function, rng: Generator) -> Floats:
    draws = _call_sampler(sample, rng, _JOINT_PROBE_DRAWS).values()
    return np.hstack([values.reshape(len(values), -1) for values in draws], dtype=float)


class Space(Columns):
    """The parameters of one model."""

    def __init__(self, prior: Mapping[str, Any] | Prior, uses_density: bool = True) -> None:
        self.caveats: list[Caveat] = []
        if isinstance(prior, Prior):
            sample, self.caveats = check_sampler("The prior's sample", prior.sample, _trial_draws)
            prior = replace(prior, sample=sample)
        self.joint = prior if isinstance(prior, Prior) else None
        self.joint_density = _whole_batches("log_density", self.joint and self.joint.log_density)
        self.joint_gradient = _whole_batches("gradient", self.joint and self.joint.gradient)
        self._marginals: dict[str, Marginal] = {}
        if not isinstance(prior, Prior):
            if not isinstance(prior, Mapping) or not prior:
                raise ModelError(
                    'prior must map names to distributions, like {"mu": stats.norm(0, 1)}, or be '
                    "a cpm_dask.Prior."
                )
            self._marginals = {n: read_marginal(n, law, uses_density) for n, law in prior.items()}
            self.caveats = [caveat for m in self._marginals.values() for caveat in m.caveats]
        count = _JOINT_PROBE_DRAWS if self.joint else _PROBE_DRAWS
        probe = self._draw(rng := np.random.default_rng(0), count)
        survey = [probe]
        if self.joint is not None and uses_density:
            batches = _SURVEY_VALUES // (1 + sum(draws.size for draws in probe.values()))
            batches = min(max(batches, _FEWEST_BATCHES), _SURVEY_BATCHES)
            survey += [self._draw(rng, count) for _ in range(batches - 1)]
        #: A sampler with a caveat may not repeat its draws elsewhere, so a fingerprint uses these.
        self._kept = probe if self.caveats else None
        for name in set(self.joint.support if self.joint else ()) - set(probe):
            raise ModelError(f'support names "{name}", but the parameters are {", ".join(probe)}.')
        self.blocks: list[Block] = []
        self.width = 0
        for name, draws in probe.items():
            size = math.prod(draws.shape[1:])
            if not isinstance(name, str) or not name or not size:
                raise ModelError(f"Parameter {name!r} needs a name that is text, and an element.")
            dtype = np.dtype({"b": bool, "f": float}.get(draws.dtype.kind, np.int64))
            columns = slice(self.width, self.width + size)
            if dtype.kind == "f" and (draws == np.round(draws)).all():
                # They may all have come from an atom.
                draws = np.concatenate([batch.get(name, draws) for batch in survey])
            self.blocks.append(
                Block(name, draws.shape[1:], dtype, columns, self._support(name, draws))
            )
            self.width += size
        self.low, self.high = (self._bounds(side) for side in ("low", "high"))
        x = self.flatten(probe, "The prior", count)
        self._remote: tuple[Floats | float, Floats | float] = (-np.inf, np.inf)
        self.example = x[0].copy()
        surveyed = np.vstack([self.flatten(batch, "The prior", count) for batch in survey])
        self._lay_out(x, surveyed)
        self.atoms: list[Atoms] = []
        self._is_frozen = False
        if len(survey) > 1:
            self._note_atoms(self._round_inwards(surveyed))
        if self.joint is not None and (inside := self.is_inside(x)).any():
            z = self.to_free(x[inside])
            self._remote = (
                z.min(axis=0) - 2 * np.ptp(z, axis=0),
                z.max(axis=0) + 2 * np.ptp(z, axis=0),
            )
        self._nudges = Nudges.from_draws(self.low, self.high, x)
        densities = [(b, self._marginals[b.name].density) for b in self.blocks if not self.joint]
        self._closed_forms = ClosedForms(
            [(b.columns.start, b.shape, d) for b, d in densities if isinstance(d, ClosedForm)],
            self._fixed,
        )
        self._densities = [(b, d) for b, d in densities if isinstance(d, Density)]

    def _draw(self, rng: Generator, count: int) -> Parameters:
        if self.joint is None:
            return {n: np.array(m.sample(rng, count)) for n, m in self._marginals.items()}
        return _call_sampler(self.joint.sample, rng, count)

    def _note_atoms(self, x: Floats) -> None:
        off_bounds = self.is_inside(x).sum()
        for block in self.blocks:
            # Rounding also piles draws up at the ones of a simplex or a correlation matrix.
            ones = [] if block.support.kind in ("interval", "ordered") else [-1.0, 1.0]
            for column in range(block.columns.start, block.columns.stop):
                bounds = [self.low[column], self.high[column], *ones]
                if self._is_charted[column] and len(values := find_atoms(x[:, column], bounds)):
                    self.atoms.append(Atoms(column, values))
        if self.atoms:
            self._is_frozen = bool(self.is_inside(x).sum() < min(_FEWEST_INSIDE, off_bounds))
            name = self.element_names[self.atoms[0].column]
            self.caveats.append(Caveat(_ON_AN_ATOM.format(name)))

    def _support(self, name: str, draws: np.typing.NDArray[Any]) -> Support:
        if self.joint is None:
            return self._marginals[name].support
        return joint_support(name, self.joint.support.get(name), draws)

    def _bounds(self, side: str) -> Floats:
        return np.concatenate(
            [np.broadcast_to(getattr(b.support, side), b.shape).ravel() for b in self.blocks],
            dtype=float,
        )

    def _lay_out(self, probe: Floats, survey: Floats) -> None:
        """Sort the columns into fixed, discrete and continuous ones, and chart the last."""
        kinds = np.concatenate([[b.support.kind] * math.prod(b.shape) for b in self.blocks])
        self._levels = {
            block.columns.start + offset: values
            for block in self.blocks
            if not self.joint and (levels := self._marginals[block.name].levels) is not None
            for offset, values in enumerate(levels.reshape(-1, levels.shape[-1]))
        }
        is_whole = kinds == "integer"
        is_whole[list(self._levels)] = False
        self.low[is_whole] = np.ceil(self.low[is_whole]) + 0.0  # Never -0.
        self.high[is_whole] = np.floor(self.high[is_whole])
        self._fixed = self.low == self.high
        if self.joint is not None:
            self._fixed |= (kinds == "interval") & (np.ptp(survey, axis=0) == 0)
        self.discrete = np.flatnonzero((kinds == "integer") & ~self._fixed)
        is_plain = (kinds == "interval") & ~self._fixed
        edges = np.flatnonzero(np.diff(is_plain, prepend=False, append=False)).tolist()
        parts: list[tuple[slice, Transform]] = [
            (run, Interval(self.low[run], self.high[run]))
            for run in map(slice, edges[::2], edges[1::2])
        ]
        for block in self.blocks:
            columns = block.columns
            given = self.low[columns], self.high[columns], probe[:, columns]
            own = None if self.joint else self._marginals[block.name].transform
            if transform := own or transform_onto(block.support.kind, block.shape, *given):
                parts.append((columns, transform))
        self._chart(parts)

    def require_prior_density(self) -> None:
        """Refuse a prior that the default moves cannot evaluate."""
        refusals = [marginal.refusal for marginal in self._marginals.values() if marginal.refusal]
        if self.joint is not None and self.joint_density is None:
            refusals.append("The default moves need the prior's density. Give it a log_density.")
        if refusals:
            raise ModelError(f"{refusals[0]} Or pass a move of your own.")

    def sample(self, rng: Generator, count: int) -> Floats:
        """Draws from the prior."""
        x = self.flatten(self._draw(rng, count), "The prior", count)
        self.require_support(x, "The prior")
        return self._round_inwards(x)

    def repeatable_sample(self, rng: Generator, count: int) -> Floats:
        """A few draws that every copy of this space repeats."""
        if self._kept is None:
            return self.sample(rng, count)
        return self._round_inwards(self.flatten(select(self._kept, slice(count)), "", count))

    def _round_inwards(self, x: Floats) -> Floats:
        for chart in self._charts:
            x[:, chart.columns] = chart.transform.round_inwards(x[:, chart.columns])
        return x

    def require_support(self, x: Floats, label: str) -> None:
        """Refuse values that are NaN or out of bounds."""
        is_allowed = (x >= self.low) & (x <= self.high)
        if not is_allowed.all():
            row = int(np.argwhere(~is_allowed)[0, 0])
            with np.errstate(invalid="ignore"):
                values = show(self.unflatten(x), row)
            raise ModelError(f"{label} gave {values}, which is outside the prior's support.")

    def is_inside(self, x: Floats) -> Mask:
        """Whether each row is one that the default moves may leave or enter."""
        inside = np.ones(len(x), dtype=bool)
        if len(columns := self.discrete):
            integers = np.ascontiguousarray(x[:, columns])
            inside = rows_between(integers, self.low[columns] - 0.5, self.high[columns] + 0.5)
        for chart in self._charts:
            inside &= chart.transform.is_inside(x[:, chart.columns])
        for atoms in self.atoms:
            inside &= ~(atoms.hold(x) | self._is_frozen)
        return inside

    def log_prior(self, x: Floats) -> Floats:
        """The log prior density of rows that are inside.

        For a dict of priors, exp(log prior + log Jacobian) integrates to 1 over z, and sums to 1
        over the discrete values.
        """
        if not len(x):
            return np.empty(0)
        if (joint := self.joint_density) is not None:
            parameters = self.unflatten(x)
            advice = "Declare constrained parameters in Prior(support=...), or return -inf there."
            values = joint(parameters)
            if not (is_sound := values < np.inf).all() and values.size == len(x):
                # Far beyond all of the prior's own draws, NaN is the density's overflow to zero.
                rows = np.flatnonzero(~is_sound)
                z = self.to_free(x[rows])
                values[rows[((z < self._remote[0]) | (z > self._remote[1])).any(axis=1)]] = -np.inf
            return log_densities(joint.label, values, parameters, advice)
        total = self._closed_forms.log_density(x)
        for block, density in self._densities:
            total += density.log_density(x[:, block.columns].reshape(len(x), *block.shape))
        return total

    def log_prior_gradient(self, x: Floats) -> Floats:
        """The gradient in x, for `pull_back`, at rows of finite density.

        Only continuous columns mean anything. A difference across a jump may not be finite.
        """
        if not len(x):
            return np.empty(x.shape)
        if self.joint_gradient is not None:
            return self.joint_gradient(self.unflatten(x), self.flatten_gradient)
        if self.joint is not None:
            return self._differences(x)
        gradient = self._closed_forms.gradient(x)
        for block, density in self._densities:
            if density.gradient is not None:
                slopes = density.gradient(x[:, block.columns].reshape(len(x), *block.shape))
                gradient[:, block.columns] = slopes.reshape(len(x), -1)
        return gradient

    def _differences(self, x: Floats) -> Floats:
        """Central differences of the log prior, a column at a time; zero where they leave it."""
        gradient, steps, ends = np.zeros(x.shape), self._nudges(x), np.vstack([x, x])
        for columns, _, transform in self._charts:
            for column in range(columns.start, columns.stop):
                ends[:, column] += np.concatenate([steps[:, column], -steps[:, column]])
                spans = np.subtract(*np.split(ends[:, column], 2))
                if not isinstance(transform, Interval):  # Back onto the simplex, say.
                    ends[:, columns] = transform.forward(transform.inverse(ends[:, columns]))[0]
                usable = np.logical_and(*np.split(transform.is_inside(ends[:, columns]), 2))
                values = self.log_prior(ends if usable.all() else ends[np.tile(usable, 2)])
                gradient[usable, column] = np.subtract(*np.split(values, 2)) / spans[usable]
                changed = slice(column, column + 1) if isinstance(transform, Interval) else columns
                ends[:, changed] = np.tile(x[:, changed], (2, 1))
        return gradient
