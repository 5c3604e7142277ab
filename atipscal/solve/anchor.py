"""Sharpen the pointing offsets with the calibrators' phases.

Power alone measures an offset only at slews, where the sky jumps as well. A calibrator's track across the sky, and a
second calibrator, show how the offsets vary with direction without that noise. Only the offsets' few coefficients
change: the table stays a function of the power, and is no self-calibration.
"""

import numpy as np

from ..physics import geometry
from ..records import Array
from . import robust, timing
from .calibrator import Calibrator, coherence
from .channels import Channels
from .smoother import Offsets

BLOCK_S = 100.0
MOST_BLOCKS = 200
POSITION_RAD = 0.6  # the phase per radian of slew that an error in an antenna's position is allowed
COHERENT = 0.5


def correction(
    offsets: Offsets, scale: float, channels: Channels, calibrator: Calibrator, path: Array, rad_per_m: float
) -> Array:
    """What to subtract from `path` [time, antenna]. `scale` is `path` over the smoother's own sum."""
    first, stop = timing.bounds(calibrator.segment)
    since = calibrator.time_s - np.repeat(calibrator.time_s[first], stop - first)
    length_s = max(BLOCK_S, float(calibrator.width_s.sum()) / MOST_BLOCKS)
    block = np.cumsum(np.r_[0, (np.diff(calibrator.segment) != 0) | (np.diff(since // length_s) != 0)])

    def sample(values: Array) -> Array:
        return calibrator.sample(values, channels.time_s, channels.segment, channels.cadence_s)

    left = (sample(path) - calibrator.path_m)[:, offsets.alive]
    known = np.isfinite(left).sum(axis=1) >= 2
    block = block[known]
    if len(np.unique(block)) < 3:
        return np.zeros(path.shape)

    def changes(values: Array) -> Array:
        return np.diff(robust.group_means(values[known], block)[timing.bounds(block)[0]], axis=0)

    jump, apart_s = robust.demean(changes(left)), changes(calibrator.time_s - calibrator.time_s[0])
    moved = np.diff(calibrator.source[calibrator.segment[known][timing.bounds(block)[0]]]) != 0
    turned = np.linalg.norm(changes(sample(geometry.east_north_up(channels.azimuth, channels.elevation))), axis=1)
    usable = np.isfinite(jump).mean(axis=1) > 0.7
    for kind in (moved, ~moved):  # whole turns must not be in doubt
        usable[kind] &= coherence(jump[kind] * rad_per_m) > COHERENT
    usable = np.flatnonzero(usable)[:MOST_BLOCKS]
    if len(usable) < 2:
        return np.zeros(path.shape)
    jump, moved, apart_s = np.nan_to_num(jump[usable]) @ offsets.to_modes, moved[usable], apart_s[usable]
    floor = (POSITION_RAD / rad_per_m * np.where(moved, np.nan_to_num(turned[usable], nan=1.0), 0)) ** 2
    designs = [np.nan_to_num(changes(sample(effect))[usable]) for effect in offsets.effects]
    expected = [scale**2 * design @ c @ design.T for design, c in zip(designs, offsets.covariances)]
    wander = (1 + apart_s / 100) / np.mean(1 + apart_s / 100) * np.mean(jump**2)

    def cost(noise: Array) -> float:
        total = 0.0
        for group, covariance in enumerate(expected):
            own, matrix = jump[:, offsets.group == group], covariance + np.diag(noise)
            total += (own * np.linalg.solve(matrix, own)).sum() + own.shape[1] * np.linalg.slogdet(matrix)[1]
        return total

    # Drift and dry air remain as noise; so may a phase step between sources that is no offset of the power.
    noise = min((level * wander + floor for level in np.geomspace(0.01, 1.5, 10)), key=cost)
    noise = min(
        (noise + extra * moved * np.max(np.mean(jump**2, axis=1)) for extra in (0, 0.03, 0.1, 0.3, 1)), key=cost
    )
    modes = np.zeros((len(path), len(offsets.group)))
    for group, (design, covariance) in enumerate(zip(designs, offsets.covariances)):
        members = offsets.group == group
        pull = np.linalg.solve(expected[group] + np.diag(noise), jump[:, members])
        modes[:, members] = np.nan_to_num(offsets.effects[group]) @ (scale**2 * covariance @ design.T @ pull)
    change = np.zeros(path.shape)
    change[:, offsets.alive] = modes @ offsets.from_modes
    return change
