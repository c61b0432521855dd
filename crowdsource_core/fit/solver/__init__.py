"""The linear fit: one least-squares problem, and two ways to solve it."""

from . import lsqr, normal
from .problem import LinearProblem, Step

__all__ = ["LinearProblem", "Step", "solve"]


def solve(problem: LinearProblem, method: str) -> Step:
    return {"normal": normal.solve, "lsqr": lsqr.solve}[method](problem)
