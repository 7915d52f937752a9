"""A Stan program's variables and coordinates, from its names and from trying its transforms."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cpm_dask.density.layout import Coding
from cpm_dask.frontends.description import Variable
from cpm_dask.frontends.imported.joint_density import Coordinates
from cpm_dask.frontends.imported.simplexes import IsometricLogs, Sticks
from cpm_dask.frontends.stan.library import Output, StanModel
from cpm_dask.numerics.arrays import Floats, Integers

_INDEX = re.compile(r"\.(\d+)")


class Placed(NamedTuple):
    """A variable, and the column of each of its elements in Stan's output, by row."""

    variable: Variable
    columns: Integers


def place_variables(names: list[str], declared: Mapping[str, Any]) -> list[Placed]:
    """A tuple's member "t:1" and a complex number's part "z.real" are variables of their own."""
    found = defaultdict[str, dict[tuple[int, ...], int]](dict)
    for column, name in enumerate(names):
        found[_INDEX.sub("", name)][tuple(map(int, _INDEX.findall(name)))] = column
    return [
        Placed(
            Variable(name, max(elements), (), declared.get(name, {}).get("type") == "int"),
            np.array([elements[index] for index in sorted(elements)]),
        )
        for name, elements in found.items()
    ]


def read_coordinates(model: StanModel, parameters: list[Placed]) -> tuple[Coordinates, Integers]:
    """The coordinates; and for each of them, Stan's own."""
    owners = np.array([_INDEX.sub("", name) for name in model.names.coordinates])
    base = np.random.default_rng(0).uniform(0.2, 0.8, len(owners))
    order, is_transformed = np.arange(len(owners)), np.zeros(len(owners), bool)
    shapes: dict[str, tuple[tuple[int, ...], Coding | None]] = {}
    for variable, columns in parameters:
        own = np.flatnonzero(owners == variable.name)
        points = np.tile(base, (4, 1))
        points[:3, own] += np.array([[0.0], [0.5], [-0.5]])
        points[3, own[1:2]] += 0.5
        values = model.evaluate(Output.PARAMETERS, points)[:, columns]
        is_bent = ~np.isclose(values[1] - values[0], values[0] - values[2], rtol=1e-6, atol=0)
        if len(own) != variable.size:
            is_transformed[own] = is_bent.any()
            coding = _simplex_coding(variable.shape, points[:, own], values)
            shapes[variable.name] = (variable.shape, coding) if coding else ((len(own),), None)
            continue
        is_transformed[own], shapes[variable.name] = is_bent, (variable.shape, None)
        # In a matrix, the second coordinate is that of the second row.
        if (
            len(variable.shape) > 1
            and min(variable.shape[-2:]) > 1
            and values[3, 1] == values[0, 1]
        ):
            by_column = own.reshape(-1, variable.shape[-1], variable.shape[-2])
            order[own] = by_column.swapaxes(1, 2).ravel()
    return Coordinates(tuple(owners.tolist()), is_transformed, shapes=shapes), order


def _simplex_coding(shape: tuple[int, ...], z: Floats, values: Floats) -> Coding | None:
    """The coding that gives these values, if they are simplexes. Stan changed it in 2.37."""
    if not shape or shape[-1] < 2 or z.size * shape[-1] != values.size * (shape[-1] - 1):
        return None
    codings: list[Coding] = [IsometricLogs(shape[-1]), Sticks(shape[-1])]
    return next((each for each in codings if np.allclose(each.forward(z)[0], values)), None)
