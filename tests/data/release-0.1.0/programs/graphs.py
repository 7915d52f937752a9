import pandas as pd

import cpm_dask as cpm

model = cpm.models.GaussianGraph(pd.read_csv("examples/data/virginica.csv"))
graph = cpm.estimate(model, pairs=20, seed=1).graph
print(graph.median_graph())
print(graph.edge_probabilities())
