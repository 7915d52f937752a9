import numpy as np
import xarray as xr

import cpm_dask as cpm

y = np.loadtxt("examples/data/mixture.csv", skiprows=1)
cpm.estimate(cpm.models.Mixture(y), pairs=12, seed=1, store="mixture.zarr", workers=1)

print(cpm.load("mixture.zarr").summary())
dataset = xr.open_zarr("mixture.zarr")
print(dataset["mean"].to_series(), dataset.attrs["unbiased"])
traces = xr.open_zarr("mixture.zarr", group="pairs")["trace"]
