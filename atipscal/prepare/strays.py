"""Find where one detector strays from the array by more than the sky can explain.

Cleaning sees what happens from one sample to the next. This sees ramps, bumps and steps hidden in gaps, once the gains
are matched and the shared sky is out of the way.
"""

import numpy as np

from ..maths import robust, timing
from ..records import Array

BLOCK_S = 16.0
STRAY, LASTING = 6.5, 1.5  # standard deviations: of one change, and of the sum of those around it
GROWTH = 0.6  # the power of time by which the sky's changes grow


def find(total: Array, time_s: Array, segment: Array, source: Array, cadence_s: float) -> Array:
    """How far the level of `total` [time, antenna] has shifted, and NaN while it shifts. `source` is by segment id."""
    shift = np.zeros(total.shape)
    block = timing.blocks(time_s, segment, max(BLOCK_S, 3 * cadence_s))
    first, stop = timing.bounds(block)
    if len(first) < 8:
        return shift
    level = robust.group_means(robust.demean(total), block)[first]
    level[np.isfinite(level).sum(axis=1) < 3] = np.nan  # of two, either may be at fault
    # Each block is set against the same antenna's last one with data.
    known = np.isfinite(level)
    latest = np.maximum.accumulate(np.where(known, np.arange(len(level))[:, None], 0), axis=0)
    earlier = np.vstack([latest[:1], latest[:-1]])
    change, scatter = _changes(level, earlier)
    when_s = robust.group_means(time_s - time_s[0], block)[first]
    slews = np.cumsum(np.r_[0, np.diff(source[segment[first]]) != 0])
    growth = np.maximum((when_s[:, None] - when_s[earlier]) / BLOCK_S, 1) ** GROWTH
    usual = np.fmax(_usual(change, growth, slews[:, None] > slews[earlier]), scatter)  # a cloud is rough for all
    for antenna in np.flatnonzero((np.abs(change) > STRAY * usual).any(axis=0)):
        blocks = np.flatnonzero(np.isfinite(change[:, antenna]))
        own, expected = change[blocks, antenna], usual[blocks, antenna]
        found = np.flatnonzero(np.abs(own) > STRAY * expected)
        for group in np.split(found, np.flatnonzero(np.diff(found) > 3) + 1):
            around = slice(max(group[0] - 1, 0), group[-1] + 2)
            if abs(own[around].sum()) > LASTING * np.linalg.norm(expected[around]):
                shift[first[blocks[group[-1]]] :, antenna] += own[around].sum()
            shift[first[earlier[blocks[group[0]], antenna]] : stop[blocks[group[-1]]], antenna] = np.nan
    return shift


def _changes(level: Array, earlier: Array) -> tuple[Array, Array]:
    """[block, antenna]: the change since the `earlier` block about the array's, and its scatter but for the worst."""
    change, scatter = np.full(level.shape, np.nan), np.full(level.shape, np.nan)
    back = np.where(np.isfinite(level), np.arange(len(level))[:, None] - earlier, 0)
    for count in np.unique(back[back > 0]):
        rows = np.flatnonzero((back == count).any(axis=1))
        moved, wanted = level[rows] - level[rows - count], back[rows] == count
        moved -= robust.median(moved, axis=1)[:, None]
        change[rows] = np.where(wanted, moved, change[rows])
        others = np.where(np.abs(moved) == np.fmax.reduce(np.abs(moved), axis=1, keepdims=True), np.nan, moved)
        scatter[rows] = np.where(wanted, robust.sigma(others, axis=1)[:, None], scatter[rows])
    return change, scatter


def _usual(change: Array, growth: Array, slewed: Array) -> Array:
    """The standard deviation [block, antenna] of `change`. An outlying antenna sees more sky; a slew adds offsets."""
    change = np.where(change == 0, np.nan, change)  # the median antenna, which would hide a small array's scatter
    tracking, slewing = np.where(slewed, np.nan, change / growth), np.where(slewed, change, np.nan)
    sky = np.fmax(robust.sigma(tracking), robust.sigma(tracking, axis=0)) * growth
    offset = np.fmax(robust.sigma(slewing), robust.sigma(slewing, axis=0) * (np.isfinite(slewing).sum(axis=0) > 2))
    return np.fmax(sky, offset * slewed)
