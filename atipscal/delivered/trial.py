"""Try a change of phase on visibilities, to see whether a source that shows in them gains or loses by it."""

from dataclasses import dataclass

import numpy as np

from ..maths import nanstats
from ..maths.stretches import Stretches
from ..records import Array
from .grid import Grid, band_means

# Physical priors
STRUCTURE_S = 600.0  # over which a source's own phase on a baseline is about steady

# Decision thresholds
HARM_SIGMAS = 4.0
HARM_SHARE = 0.3  # of the loss that the change would bring to a source whose phase is perfect

# Limits for speed and memory
TRIED_BASELINES = 40


@dataclass(frozen=True)
class CoherenceTrial:
    """Sums over baselines, polarisations and stretches of time. They add up from trial to trial."""

    gained: float = 0.0  # the power of the sum of V conj(T), less that of V
    variance: float = 0.0  # of that, from thermal noise
    at_stake: float = 0.0  # what is gained if T is the source's whole phase, and lost if it has none

    def __add__(self, other: "CoherenceTrial") -> "CoherenceTrial":
        return CoherenceTrial(
            self.gained + other.gained, self.variance + other.variance, self.at_stake + other.at_stake
        )

    @property
    def harms(self) -> bool:
        return bool(self.gained < -HARM_SIGMAS * np.sqrt(self.variance) and self.gained < -HARM_SHARE * self.at_stake)


def try_change(visibility: Array, change: Array) -> CoherenceTrial:
    """Both are [time, ...], over a stretch in which the source's own phase is steady; zeros are missing.

    With n values of noise variance s^2, powers P = |sum|^2 / (n s^2), and decorrelation d = 1 - |mean T|^2:

        gained = P_with - P_without,  variance = 2 (P_with + P_without) d,  at_stake = (max P - 1) d
    """
    known = (visibility != 0) & (change != 0)
    count = known.sum(axis=0)
    visibility, change = np.where(known, visibility, 0).astype(complex), np.where(known, change, 0)
    without = nanstats.divide(np.abs(visibility.sum(axis=0)) ** 2, count, 0)
    with_ = nanstats.divide(np.abs((visibility * change.conj()).sum(axis=0)) ** 2, count, 0)
    decorrelation = np.maximum(1 - np.abs(nanstats.divide(change.sum(axis=0), count, 1)) ** 2, 0)
    steps = np.where(known[1:] & known[:-1], np.abs(np.diff(visibility, axis=0)) ** 2, np.nan)
    noise = nanstats.mean(steps, axis=0) / 2
    counted = noise > 0
    # Each baseline counts in units of its own noise, so that one with interference does not decide.
    without, with_ = without[counted] / noise[counted], with_[counted] / noise[counted]
    decorrelation = decorrelation[counted]
    return CoherenceTrial(
        gained=float((with_ - without).sum()),
        variance=float((2 * (with_ + without) * decorrelation).sum()),
        at_stake=float(((np.maximum(with_, without) - 1) * decorrelation).sum()),
    )


def try_on_target(grid: Grid, column: str, gain: Array) -> CoherenceTrial:
    """Try gains [time, antenna, pol] on a few baselines of a `column`, field by field."""
    hubs = grid.hubs()
    means, baselines = band_means(grid.around(hubs[: 1 + TRIED_BASELINES // max(len(hubs), 1)]), column)
    one, two = (ends[baselines] for ends in np.triu_indices(grid.antennas, 1))
    change = gain[:, one] * gain[:, two].conj()
    trial = CoherenceTrial()
    for field in np.unique(grid.field):
        times = np.flatnonzero(grid.field == field)
        for stretch in Stretches.of((grid.time_s[times] - grid.time_s[times[0]]) // STRUCTURE_S):
            trial += try_change(means[times[stretch]], change[times[stretch]])
    return trial
