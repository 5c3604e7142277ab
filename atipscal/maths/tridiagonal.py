"""Symmetric positive definite systems that are block tridiagonal: time and memory are linear in the blocks."""

from itertools import pairwise

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ..records import Array


class Tridiagonal:
    """`diagonal[k]` is block (k, k), and `below[k]` is block (k + 1, k). The matrix is L @ L.T, and L replaces it."""

    def __init__(self, diagonal: list[Array], below: list[Array]) -> None:
        self._own, self._link = diagonal, below
        for k, block in enumerate(diagonal):
            if k:
                below[k - 1] = solve_triangular(diagonal[k - 1], below[k - 1].T, lower=True, check_finite=False).T
                block = block - below[k - 1] @ below[k - 1].T
            diagonal[k] = cholesky(block, lower=True, check_finite=False)
        edges = np.cumsum([0, *map(len, diagonal)])
        self._rows = [slice(a, b) for a, b in pairwise(edges)]

    def forward(self, right: Array) -> Array:
        """inverse(L) @ right, in place."""
        for k, rows in enumerate(self._rows):
            known = self._link[k - 1] @ right[self._rows[k - 1]] if k else 0
            right[rows] = solve_triangular(self._own[k], right[rows] - known, lower=True, check_finite=False)
        return right

    def back(self, right: Array) -> Array:
        """inverse(L.T) @ right, in place."""
        for k, rows in reversed(list(enumerate(self._rows))):
            known = self._link[k].T @ right[self._rows[k + 1]] if k < len(self._link) else 0
            right[rows] = solve_triangular(self._own[k], right[rows] - known, lower=True, trans="T", check_finite=False)
        return right
