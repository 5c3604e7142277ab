"""Does the correction help? Judged on calibrator data that its weights and gains were not fitted to."""

from dataclasses import dataclass

import numpy as np

from ..maths import contrasts, robust
from ..prepare.calibrator import Calibrator
from ..records import Array
from . import alignment, response

FOLDS = 4
SIGNIFICANCE = 5.5  # standard errors; so many because the sign and the lag were searched for
SHIFTS = np.linspace(0.05, 0.95, 40)  # shares of the calibrator's time
WRONG_SIGN = "the phase moves against the correction: the sign given is the wrong one"
WORTHWHILE = 0.93  # the most of the variance that may be left


@dataclass(frozen=True)
class Verdict:
    helps: bool
    reason: str


def folds(calibrator: Calibrator, usable: Array) -> list[tuple[Array, Array, Array]]:
    """For each quarter of the `usable` dumps [time]: its dumps, the contrasts that test it, and those that train."""
    rank = np.cumsum(usable) - usable
    quarter = np.minimum(rank * FOLDS // max(usable.sum(), 1), FOLDS - 1)
    first, last = quarter[calibrator.edges.edges[:, 0]], quarter[calibrator.edges.edges[:, 3] - 1]
    return [(quarter == fold, last == fold, (last < fold) | (first > fold)) for fold in range(FOLDS)]


def judge(q: Array, p: Array, calibrator: Calibrator, ratio: float, trusted: bool) -> Verdict:
    """`q` is the held-out prediction of contrasts `p`, and `ratio` the improvement in rms.

    A `trusted` model is applied unless the calibrator speaks against it; anything else must prove itself.
    """
    kind = calibrator.edges.kind
    weight = response.importance(p, kind)
    inside = weight * (kind >= 0)[:, None]
    left, quick = (
        float(robust.divide(np.nansum(w * (p - q) ** 2), np.nansum(w * p**2), 1.0)) for w in (weight, inside)
    )
    value, error = _slope_against_chance(q, p, kind)
    if value > SIGNIFICANCE * error and left < 1 and min(left, quick) < WORTHWHILE and ratio > 1:
        return Verdict(True, f"it divides the calibrator's phase rms by {ratio:.2f}, on data left out of the fit")
    if trusted and value > 0.9 - 3 * error and _consistent(q, p, calibrator, weight):
        return Verdict(True, "the calibrator is too faint or brief to test the model, and does not contradict it")
    if value < -SIGNIFICANCE * error:
        return Verdict(False, WRONG_SIGN)
    if value <= SIGNIFICANCE * error:
        return Verdict(False, "the power does not follow the calibrator's phase more closely than chance would")
    if left >= 1 > quick:
        return Verdict(False, "the power follows the phase within scans, but its drift adds more error between them")
    return Verdict(
        False, f"the power explains too little of the calibrator's phase (rms without / with is {ratio:.2f})"
    )


def _slope_against_chance(q: Array, p: Array, kind: Array) -> tuple[float, float]:
    """The slope of `p` on `q`, and its error.

    Smooth series agree by chance far more often than their number of samples suggests, so the error is at least the
    scatter of the slope when `q` is shifted to other times.
    """
    weight = robust.divide(np.isfinite(p), response.variance_by_kind(p, kind), 0)
    value, error = alignment.slope(q, p, kind, weight)
    left, q, chance = np.nan_to_num(weight * (p - value * q)), np.nan_to_num(q), np.zeros(len(SHIFTS))
    for pick in (kind == k for k in np.unique(kind)):
        own, target = q[pick], left[pick]
        chance += [np.vdot(np.roll(own, round(shift * len(own)), axis=0), target) for shift in SHIFTS]
    return value, max(error, float(robust.divide(robust.rms(chance), np.sum(weight * q**2), 0)))


def _consistent(q: Array, p: Array, calibrator: Calibrator, weight: Array) -> bool:
    value, error = alignment.slope(q, p, calibrator.edges.kind, weight)
    blocks = np.diff(calibrator.edges.edges, axis=1)[:, ::2]
    thermal = sum(mean / size[:, None] for mean, size in zip(calibrator.edges.blocks(calibrator.thermal_m2), blocks.T))
    # If the phase moves far more than noise and the prediction together allow, the radiometers are missing it.
    explains = np.nansum(weight * q**2) > 0.3 * np.nansum(weight * (p**2 - 1.5 * np.nan_to_num(thermal)))
    return bool(explains and abs(value - 1) < 3 * error + 0.1 and value - 0.5 > -(error**2))


def worse(left: Array, other: Array, kind: Array) -> Array:
    """[antenna]: True where the residual `left` [contrast, antenna] is clearly larger than `other`."""
    left, other = (np.where(np.isnan(left + other), np.nan, v) for v in (left, other))
    weight = response.importance(left, kind)
    excess = np.nansum(weight * (left**2 - other**2), axis=0)
    noise = weight**2 * (left - other) ** 2 * (left + other) ** 2
    return excess > np.sqrt(contrasts.OVERLAP * np.nansum(noise, axis=0))


def failing(q: Array, p: Array, neighbours: Array, kind: Array) -> Array:
    """[antenna]: detectors that do worse than their neighbours' estimate or than nothing, and stand out for it."""
    left = robust.mean((p - q) ** 2, axis=0, weight=response.importance(p, kind))
    bad = (worse(p - q, p - neighbours, kind) | worse(p - q, p, kind)) & (left > 2 * robust.median(left))
    return bad & (left > 0.3 * np.max(left[bad], initial=0))  # a bad one spoils the mean, and so the others a little
