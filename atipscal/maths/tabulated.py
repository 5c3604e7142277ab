"""A costly smooth function of many positive numbers, from a table of parabolas."""

from collections.abc import Callable

import numpy as np

from ..records import Array

CELL_BITS = 8  # so 256 cells in an octave, in which a parabola follows a power law to a part in 1e8 or better
DROPPED_BITS = 52 - CELL_BITS  # a float's leading bits count its octave and the cell in that
TABLE_COST = 20_000  # values that could be computed in the time that a table takes


def tabulated(function: Callable[[Array], Array], values: Array) -> Array:
    """`function(values)`, where it is about a power law. `values` are doubles above zero."""
    if values.size < TABLE_COST or not 0 < values.min() <= values.max() < np.inf:
        return function(values)
    cell = values.view(np.int64) >> DROPPED_BITS
    lowest = cell.min()
    cell -= lowest
    edges = (np.arange(lowest, lowest + cell.max() + 2) << DROPPED_BITS).view(float)
    start, half = edges[:-1], np.diff(edges) / 2
    at_edges, middle = function(edges), function(start + half)
    rise = (middle - at_edges[:-1]) / half
    curve = ((at_edges[1:] - middle) / half - rise) / (2 * half)
    found = curve.take(cell)
    found *= values
    found += (rise - curve * (2 * start + half)).take(cell)
    found *= values
    found += (at_edges[:-1] - start * (rise - curve * (start + half))).take(cell)
    return found
