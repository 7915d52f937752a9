import pandas as pd

import cpm_dask as cpm

waiting = pd.read_csv("examples/data/faithful.csv").iloc[:, 0]
model = cpm.models.Mixture(waiting, sd=6, bounds=(40, 100))
result = cpm.estimate(model, pairs=12, length=20, seed=1, store="faithful.zarr")

result.plot("estimates", "ordered")
result.plot("histogram", "ordered[0]")

from bokeh.io import save
from bokeh.resources import INLINE

plot = result.plot("convergence", "h")
plot.title.text = "Old Faithful"
save(plot, "convergence.html", resources=INLINE, title="Convergence")

result.report("faithful.html")

result.to_csv("faithful-summary.csv")
result.to_netcdf("faithful.nc")
