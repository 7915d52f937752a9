"""The container that the installed ArviZ reads."""

from collections.abc import Mapping
from importlib import metadata
from typing import Any

import xarray as xr


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """A DataTree of these groups; or for ArviZ 0.x, an InferenceData."""
    if any(found.version.startswith("0.") for found in metadata.distributions(name="arviz")):
        import arviz

        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)
