"""The statistics to estimate, with the centres and histogram cells that the adaptation froze."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cpm_dask.numerics.arrays import Floats, Integers

#: Cells of a histogram, of which the first and the last are open-ended. A power of two.
CELLS = 64
MOST_STATISTICS = 20_000


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """ "mu" for a scalar, "z[0]" and "w[0,1]" for the elements of arrays."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]


def tail_starts(values: Floats, centre: Floats) -> Floats:
    """The distances from the centre that a hundredth of these draws exceed."""
    starts = np.quantile(np.abs(values - centre), 0.99, axis=0, method="lower")
    return np.where(starts > 1e-9 * np.abs(centre), starts, np.inf)


@dataclass(frozen=True, eq=False)
class Statistics:
    """Describes the vector F: each statistic's mean, each mean square, the cells, and the tails.

    With e the log of a statistic's distance from its centre over its `tail_start`, or 0 if that is
    negative, the tails are each mean of e, and then each mean of e².
    """

    names: tuple[str, ...]
    #: "continuous", "integer", "indicator" (0 or 1) or "spike" (mostly one value).
    kinds: tuple[str, ...]
    #: Means and mean squares are taken about these values.
    centre: Floats
    #: The statistics that have a histogram, and a row of CELLS − 1 edges for each.
    binned: Integers
    edges: Floats
    #: inf for a statistic that has no tail. An earlier release's statistics have none at all.
    tail_starts: Floats | None = None
    #: If `var_names` left some out: all the target's, with no cells, and these ones' columns there.
    whole: "Statistics | None" = None
    columns: Integers | None = None

    @property
    def drawn(self) -> "Statistics":
        """Those that the stored points have."""
        return self.whole or self

    def among(self, values: Floats) -> Floats:
        """These statistics, from rows of all the target's."""
        return values if self.columns is None else values.take(self.columns, axis=1)

    @property
    def cells(self) -> slice:
        """Where they are in F."""
        return slice(2 * len(self.names), 2 * len(self.names) + CELLS * len(self.binned))

    def zeros(self, sweeps: int) -> Floats:
        """An F for each sweep, before anything is added. A sweep with Z = 0 keeps it."""
        return np.zeros(
            (sweeps, self.cells.stop + 2 * len(self.names) * (self.tail_starts is not None))
        )

    def to_json(self) -> dict[str, Any]:
        """The fields that a reader needs, as JSON values."""
        names = "names", "kinds", "centre", "binned", "edges"
        data = {name: np.asarray(getattr(self, name)).tolist() for name in names}
        if self.whole is not None:
            data |= {"whole": self.whole.to_json(), "columns": np.asarray(self.columns).tolist()}
        return data

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Statistics":
        """The inverse of `to_json`."""
        return cls(
            names=tuple(data["names"]),
            kinds=tuple(data["kinds"]),
            centre=np.array(data["centre"], dtype=float),
            binned=np.array(data["binned"], dtype=np.int64),
            edges=np.array(data["edges"], dtype=float).reshape(-1, CELLS - 1),
            whole=cls.from_json(data["whole"]) if "whole" in data else None,
            columns=np.array(data["columns"], dtype=np.int64) if "whole" in data else None,
        )
