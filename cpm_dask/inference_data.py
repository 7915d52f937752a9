"""The container that the installed ArviZ reads."""

import warnings
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import xarray as xr

from cpm_dask.errors import quoted

_SLASH = "\N{DIVISION SLASH}"


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """A DataTree of these groups; or for ArviZ 0.x, an InferenceData."""
    if any(found.version.startswith("0.") for found in metadata.distributions(name="arviz")):
        import arviz

        return arviz.InferenceData(**groups)
    names = {str(name) for group in groups.values() for name in (*group.variables, *group.dims)}
    renamed = {name: name.replace("/", _SLASH) for name in sorted(names) if "/" in name}
    if renamed:
        warnings.warn(
            f'ArviZ allows no "/" in a name, so it is "{_SLASH}" (U+2215) in '
            f"{quoted(list(renamed))}.",
            stacklevel=4,
        )
    return xr.DataTree.from_dict(
        {
            key: group.rename(
                {n: new for n, new in renamed.items() if n in group or n in group.dims}
            )
            for key, group in groups.items()
        }
    )
