import pandas as pd

import cpm_dask as cpm

model = cpm.models.Horseshoe(pd.read_csv("examples/data/diabetes.csv"), response="y")
result = cpm.estimate(model, pairs=20, seed=1)
print(result.summary())

result = cpm.estimate(model, method="two-scale", pairs=20, seed=1)
