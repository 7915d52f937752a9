"""Which of 13 chemical measurements of wine depend on each other, given all the rest?

The data are the UCI wine data (Aeberhard and Forina, CC BY 4.0). See docs/guides/graphs.md.
"""

from pathlib import Path

import pandas as pd

import cpm_dask as cpm


def main() -> None:
    wine = pd.read_csv(Path(__file__).parent / "data" / "wine.csv")
    model = cpm.models.GaussianGraph(wine, transform="quantile")
    graph = cpm.estimate(model, budget="30s", seed=1).graph

    print("The median probability graph, and the edges that a longer run could add to it:")
    print(graph.median_graph().round(3).to_string(index=False))
    print(f"\nThe largest standard error of an edge is {graph.edge_errors().max(axis=None):.4f}.")
    print("\nThe five likeliest neighbours of alcohol:")
    print(graph.edge_probabilities()["alcohol"].nlargest(5).round(3).to_string())


if __name__ == "__main__":
    main()
