"""Exchangeable components: the relabellings that keep the density, and the test that finds them.

Shapes and names only suggest which parameters belong to the components. The density decides.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cpm_dask.density.layout import Parameter
from cpm_dask.numerics.arrays import Floats, Integers, Mask

#: What tells `mu1` from `mu2`, or `mu_left` from `mu_right`.
_SUFFIX = re.compile(r"(_[^_]+|\d+)$")


class Member(NamedTuple):
    """A parameter that changes when the components are relabelled."""

    part: Parameter
    #: Its axes that run over the components.
    axes: tuple[int, ...] = ()
    #: If its values are labels, the first of them.
    first_label: float | None = None

    @property
    def is_share(self) -> bool:
        """Whether it is the logit of one of two components' share, which changes its sign."""
        return not self.axes and self.first_label is None

    def values(self, points: Floats) -> tuple[Floats, Floats | float]:
        """In its own shape; and the log Jacobian."""
        z, (_, _, shape, coding) = points[:, self.part.columns], self.part
        x, log_jacobian = (z, 0.0) if coding is None else coding.forward(z)
        return x.reshape(len(z), *shape), log_jacobian

    def relabelled(self, points: Floats, orders: Integers) -> Floats:
        """Its columns, once each row's component j is what its component `orders[j]` was."""
        x, (rows, count) = self.values(points)[0], orders.shape
        for axis in self.axes:
            shape = [rows, *(count if other == axis else 1 for other in range(x.ndim - 1))]
            x = np.take_along_axis(x, orders.reshape(shape), axis + 1)
        x = x.reshape(rows, -1)
        if self.first_label is not None:
            labels = np.clip(x - self.first_label, 0, count - 1).astype(int)
            places = np.take_along_axis(orders.argsort(axis=1), labels, 1)
            return np.asarray(places + self.first_label, float)
        if self.is_share:
            return np.where(orders[:, :1], -x, x)
        return x if self.part.coding is None else self.part.coding.inverse(x)


class Symmetry(NamedTuple):
    """All permutations of so many components."""

    components: int
    members: tuple[Member, ...]

    def relabelled(self, points: Floats, orders: Integers) -> Floats:
        """`orders` is one permutation, or one for each point."""
        moved, orders = points.copy(), np.broadcast_to(orders, (len(points), self.components))
        for member in self.members:
            moved[:, member.part.columns] = member.relabelled(points, orders)
        return moved

    def swap(self, first: int, second: int) -> Integers:
        """The permutation that exchanges two components."""
        order = np.arange(self.components)
        order[[first, second]] = second, first
        return order

    def log_jacobian(self, points: Floats) -> Floats | float:
        """The part of log γ that belongs to the coordinates, and need not be symmetric."""
        return sum((member.values(points)[1] for member in self.members), 0.0)

    @property
    def columns(self) -> Integers:
        """Those that a relabelling changes."""
        return np.concatenate([member.part.columns for member in self.members])


def find_symmetries(
    log_density: Callable[[Floats], Floats], layout: Sequence[Parameter], bounds: Floats,
    points: Floats, most: int = 256,
) -> list[Symmetry]:  # fmt: skip
    """Those that hold at these points, of `most` candidates for each count of components.

    No two share a parameter. `bounds` are those of the discrete columns.
    """
    candidates = list(_candidates(layout, bounds, points.shape[1] - len(bounds), most))
    if not candidates or not len(points):
        return []
    levels, found = log_density(points), list[Symmetry]()
    first = [candidate.relabelled(points[:1], candidate.swap(0, 1)) for candidate in candidates]
    for candidate, moved, level in zip(
        candidates, first, log_density(np.vstack(first)), strict=True
    ):
        is_new = not any(np.isin(candidate.columns, other.columns).any() for other in found)
        is_likely = is_new and _are_equal(candidate, points[:1], levels[:1], moved, level).all()
        if is_likely and holds(candidate, log_density, points, levels):
            found.append(candidate)
    return found


def holds(
    symmetry: Symmetry, log_density: Callable[[Floats], Floats], points: Floats, levels: Floats
) -> bool:
    """Whether a swap and a rotation, which generate all the rest, keep the points' `levels`."""
    orders = [symmetry.swap(0, 1), np.roll(np.arange(symmetry.components), 1)]
    images = (symmetry.relabelled(points, order) for order in orders[: symmetry.components - 1])
    return all(_are_equal(symmetry, points, levels, x, log_density(x)).all() for x in images)


def _are_equal(
    symmetry: Symmetry, points: Floats, levels: Floats, moved: Floats, reached: Floats
) -> Mask:
    change = reached - symmetry.log_jacobian(moved) - levels + symmetry.log_jacobian(points)
    return np.asarray(np.abs(change) < 1e-7 + 1e-11 * np.abs(levels))


def _candidates(
    layout: Sequence[Parameter], bounds: Floats, size: int, most: int
) -> Iterator[Symmetry]:
    """Those with few members come first, so that two mixtures are not taken for one."""
    parts = [part for part in (*layout, *_stacks(layout)) if len(part.columns)]
    for count in sorted({length for part in parts for length in part.shape if length > 1}):
        options = [_roles(part, count, bounds, size) for part in parts]
        options = [roles for roles in options if roles]
        sizes = sorted(range(1, len(options) + 1), key=lambda k: min(k, len(options) + 0.5 - k))
        choices = (
            members
            for chosen in sizes
            for roles in itertools.combinations(options, chosen)
            for members in itertools.product(*roles)
        )
        tried = (Symmetry(count, members) for members in itertools.islice(choices, 8 * most))
        kept = itertools.islice((each for each in tried if _is_sound(each, size)), most)
        yield from sorted(kept, key=lambda symmetry: len(symmetry.members))


def _is_sound(symmetry: Symmetry, size: int) -> bool:
    """Each column has one role, and some continuous parameter can tell the components apart."""
    has_key = any(len(m.axes) == 1 and m.part.columns[0] < size for m in symmetry.members)
    return has_key and len(set(columns := symmetry.columns.tolist())) == len(columns)


def _roles(part: Parameter, count: int, bounds: Floats, size: int) -> list[Member]:
    axes = tuple(axis for axis, length in enumerate(part.shape) if length == count)
    roles = [Member(part, (axis,)) for axis in axes] + [Member(part, axes)] * (len(axes) > 1)
    if part.columns[0] < size:
        is_single = count == 2 and not axes and part.coding is None
        return roles + [Member(part)] * is_single
    ends = bounds[part.columns - size]
    is_label = bool((ends == ends[0, 0] + np.array([0, count - 1])).all())
    return roles + [Member(part, (), float(ends[0, 0]))] * is_label


def _stacks(layout: Sequence[Parameter]) -> Iterator[Parameter]:
    """Parameters such as `mu1` and `mu2`, as one array."""
    groups = defaultdict(list)
    for part in layout:
        if part.coding is None:
            groups[_SUFFIX.sub("", part.name), part.shape].append(part)
    for (stem, shape), parts in groups.items():
        if len(parts) > 1:
            columns = np.concatenate([part.columns for part in parts])
            yield Parameter(stem, columns, (len(parts), *shape))
