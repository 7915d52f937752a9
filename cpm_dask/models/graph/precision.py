"""Linear algebra on one precision matrix K and its inverse Σ, in plain loops.

At these sizes a call to LAPACK costs more than the arithmetic.
"""

import math

from cpm_dask.models.graph.node_sets import Nodes, only
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.compiler import compiled_fast, inlined


@inlined
def add_row(matrix: Floats, target: int, factor: float, source: int) -> None:
    for column in range(matrix.shape[1]):
        matrix[target, column] += factor * matrix[source, column]


@compiled_fast
def invert(matrix: Floats) -> None:
    """Invert a positive definite matrix in place, by Gauss-Jordan elimination."""
    count = len(matrix)
    for node in range(count):
        scale = 1 / matrix[node, node]
        matrix[node, node] = 1.0
        for column in range(count):
            matrix[node, column] *= scale
        for row in range(count):
            factor = matrix[row, node]
            if row != node and factor != 0:
                matrix[row, node] = 0.0
                add_row(matrix, row, -factor, node)


@compiled_fast
def marginalise(precision: Floats, nodes: Nodes, kept: Nodes) -> float:
    """Integrate `nodes` out in place: the block of `kept` becomes their marginal precision.

    Returns the log-determinant of the block of `nodes`, or NaN if that is not positive definite.
    """
    log_determinant, rows = 0.0, nodes | kept
    for node in nodes:
        log_determinant += math.log(precision[node, node])
        rows -= only(node)
        for row in rows:
            if precision[row, node] != 0:
                add_row(precision, row, -precision[row, node] / precision[node, node], node)
    return log_determinant


@compiled_fast
def take_out(covariance: Floats, node: int) -> None:
    """Condition Σ on one node. What is left is M, the inverse of K without that node."""
    count = len(covariance)
    scale = -1 / covariance[node, node]
    for row in range(count):
        if row != node:
            add_row(covariance, row, scale * covariance[node, row], node)
            covariance[row, node] = 0.0
    for column in range(count):
        covariance[node, column] = 0.0


@compiled_fast
def put_back(
    precision: Floats, covariance: Floats, node: int, neighbours: Nodes, marginal: float
) -> None:
    """Undo `take_out` after a change to the node's edges in K.

    `marginal` is the node's marginal precision, 1/Σ_jj. It fixes K_jj, which is written too.
    """
    count = len(covariance)
    for other in neighbours:  # Row j is free, and gathers u = M K_·j.
        add_row(covariance, node, precision[node, other], other)
    precision[node, node] = marginal
    for other in neighbours:
        precision[node, node] += precision[node, other] * covariance[node, other]
    variance = 1 / marginal
    for row in range(count):
        if row != node:
            add_row(covariance, row, variance * covariance[node, row], node)
            covariance[row, node] = -variance * covariance[node, row]
    for column in range(count):
        covariance[node, column] *= -variance
    covariance[node, node] = variance
