"""A digest of observed data, by which two models' evidences are known to be of the same data."""

import hashlib

import numpy as np
from numpy.typing import ArrayLike


def data_digest(*observed: ArrayLike) -> str:
    """It ignores order, shape, type and missing cells, in which models of one data set differ."""
    values = np.concatenate([np.asarray(part, dtype=np.float64).ravel() for part in observed])
    ordered = np.sort(values[~np.isnan(values)]) + 0.0  # This turns −0 into 0.
    return hashlib.sha256(ordered.astype("<f8").tobytes()).hexdigest()[:16]
