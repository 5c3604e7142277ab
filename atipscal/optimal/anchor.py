"""Sharpen the pointing offsets with the calibrators' phases.

Power alone measures an offset only at slews, where the sky jumps as well. A calibrator's track across the sky, and a
second calibrator, show how the offsets vary with direction without that noise. Only the offsets' few coefficients
change: the table stays a function of the power, and is no self-calibration.
"""

import numpy as np

from ..maths import robust, timing
from ..physics import geometry
from ..prepare.bands import Channels
from ..prepare.calibrator import Calibrator, coherence
from ..records import Array
from .smooth import Offsets

BLOCK_S = 100.0
MOST_BLOCKS = 200
POSITION_RAD = 0.6  # the phase per radian of slew that an error in an antenna's position is allowed
COHERENT = 0.5


def correction(
    offsets: Offsets, scale: float, channels: Channels, calibrator: Calibrator, path: Array, rad_per_m: float
) -> Array:
    """What to subtract from `path` [time, antenna]. `scale` is `path` over the smoother's own sum."""

    def sample(values: Array) -> Array:
        return calibrator.sample(values, channels.time_s, channels.segment, channels.cadence_s)

    change, left = np.zeros(path.shape), (sample(path) - calibrator.path_m)[:, offsets.alive]
    known = np.isfinite(left).sum(axis=1) >= 2
    block = _blocks(calibrator)[known]
    first = timing.bounds(block)[0]
    if len(first) < 3:
        return change

    def steps(values: Array) -> Array:
        """From block to block."""
        return np.diff(robust.group_means(values[known], block)[first], axis=0)

    jump, moved = robust.demean(steps(left)), np.diff(calibrator.source[calibrator.segment[known][first]]) != 0
    usable = np.isfinite(jump).mean(axis=1) > 0.7
    for kind in (moved, ~moved):  # whole turns must not be in doubt
        usable[kind] &= coherence(jump[kind] * rad_per_m) > COHERENT
    used = np.flatnonzero(usable)[:MOST_BLOCKS]
    if len(used) < 2:
        return change
    jump, apart_s = np.nan_to_num(jump[used]) @ offsets.to_modes, steps(calibrator.time_s - calibrator.time_s[0])[used]
    turned = np.linalg.norm(steps(sample(geometry.east_north_up(channels.azimuth, channels.elevation))), axis=1)
    floor = (POSITION_RAD / rad_per_m * moved * np.nan_to_num(turned, nan=1.0))[used] ** 2
    designs = [np.nan_to_num(steps(sample(effect))[used]) for effect in offsets.effects]
    expected = [scale**2 * design @ c @ design.T for design, c in zip(designs, offsets.covariances)]
    noise = _noise(jump, offsets.group, expected, apart_s, moved[used], floor)
    modes = np.zeros((len(path), len(offsets.group)))
    for group, (design, covariance) in enumerate(zip(designs, offsets.covariances)):
        members = offsets.group == group
        pull = np.linalg.solve(expected[group] + np.diag(noise), jump[:, members])
        modes[:, members] = np.nan_to_num(offsets.effects[group]) @ (scale**2 * covariance @ design.T @ pull)
    change[:, offsets.alive] = modes @ offsets.from_modes
    return change


def _blocks(calibrator: Calibrator) -> Array:
    """Labels [time] that cut long scans into pieces."""
    return timing.blocks(calibrator.time_s, calibrator.segment, max(BLOCK_S, calibrator.width_s.sum() / MOST_BLOCKS))


def _noise(jump: Array, group: Array, expected: list[Array], apart_s: Array, moved: Array, floor: Array) -> Array:
    """The likeliest variance [step] of what is no offset in `jump` [step, mode].

    That is drift and dry air, and where the source has `moved`, perhaps a step in the instrument's phase.
    """

    def cost(noise: Array) -> float:
        total = 0.0
        for number, covariance in enumerate(expected):
            own, matrix = jump[:, group == number], covariance + np.diag(noise)
            total += (own * np.linalg.solve(matrix, own)).sum() + own.shape[1] * np.linalg.slogdet(matrix)[1]
        return total

    wander = (1 + apart_s / 100) / np.mean(1 + apart_s / 100) * np.mean(jump**2)
    noise = min((level * wander + floor for level in np.geomspace(0.01, 1.5, 10)), key=cost)
    largest = np.mean(jump**2, axis=1).max()
    return min((noise + share * largest * moved for share in (0, 0.03, 0.1, 0.3, 1)), key=cost)
