"""Small symmetric systems, in which some parameters may be fixed."""

import numpy as np

from crowdsource_core.arrays import Array

from .simd import borrowing


@borrowing
def factorise(normal: Array, damping: float, low: Array, high: Array, out: Array) -> None:
    """Cholesky's factor, with reciprocals on its diagonal.

    Those are zero for parameters that are unseen, or have no room between `low` and `high`.
    """
    for j in range(len(normal)):
        if high[j] <= low[j]:
            out[j] = 0
            continue
        left = normal[j, j] * (1 + damping)
        for k in range(j):
            out[j, k] = _less_products(normal[j, k], out[j], out[k], k) * out[k, k] if out[k, k] else 0
            left -= out[j, k] ** 2
        out[j, j] = 1 / np.sqrt(left) if left > 1e-7 * normal[j, j] + 1e-200 else 0


@borrowing
def substitute(factor: Array, vector: Array) -> None:
    """Solve for a vector, in place."""
    for j in range(len(vector)):
        vector[j] = _less_products(vector[j], factor[j], vector, j) * factor[j, j]
    for down in range(len(vector)):
        last = np.uintp(len(vector) - 1 - down)
        vector[last] *= factor[last, last]
        for k in range(last):
            vector[k] -= factor[last, k] * vector[last]


@borrowing
def variance_of(factor: Array, parameter: int, work: Array) -> float:
    """An element on the diagonal of the inverse."""
    variance = 0.0
    for j in range(len(factor)):
        work[j] = _less_products(1.0 * (j == parameter), factor[j], work, j) * factor[j, j]
        variance += work[j] ** 2
    return variance


@borrowing
def _less_products(value: float, a: Array, b: Array, count: int) -> float:
    for i in range(count):
        value -= a[i] * b[i]
    return value
