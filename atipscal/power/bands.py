"""Which windows say the same about the sky, and so count as one band."""

from dataclasses import dataclass

import numpy as np

from ..casa.metadata import Window
from ..records import Array

MOST_BANDS = 6  # in one tuning
NARROWEST = 0.02  # of a band, over its frequency; the sky's glow changes little across that
TOGETHER = 0.8  # windows are of one tuning if they share this much of the segments in which either is live
WIDE_HZ = 5e8  # beyond it one frequency does not stand for a window


@dataclass(frozen=True)
class Group:
    """Windows that are observed together, and are averaged into one stream for each hand."""

    windows: list[int]
    band: int


def passband(window: Window) -> Array:
    """Frequencies that sample a window."""
    low, high = (window.channel_hz - window.width_hz / 2).min(), (window.channel_hz + window.width_hz / 2).max()
    return low + (high - low) * (np.array([1 / 6, 1 / 2, 5 / 6]) if high - low > WIDE_HZ else np.array([0.5]))


def group(window_hz: dict[int, Array], live: dict[int, Array]) -> list[Group]:
    """`live` is [segment] for each window. Bands are numbered by frequency, and tunings share those that coincide."""
    centre = {window: float(np.log(hz.mean())) for window, hz in window_hz.items()}
    tunings: list[list[int]] = []
    for window in sorted(centre, key=centre.__getitem__):
        alike = [tuning for tuning in tunings if _together(live[window], live[tuning[0]])]
        if alike:
            alike[0].append(window)
        else:
            tunings.append([window])
    parts = []
    for tuning in tunings:
        width = max(NARROWEST, (centre[tuning[-1]] - centre[tuning[0]]) / MOST_BANDS * 1.001)
        label = _stretches([centre[window] for window in tuning], width)
        parts += [np.array(tuning)[label == number].tolist() for number in range(label[-1] + 1)]
    parts.sort(key=lambda windows: centre[windows[0]])
    return list(map(Group, parts, _stretches([centre[windows[0]] for windows in parts], NARROWEST).tolist()))


def sampled(passbands: list[Array]) -> Array:
    """At most three frequencies that stand for all of these."""
    hz = np.unique(np.concatenate(passbands))
    return hz if len(hz) <= 3 else np.percentile(hz, [17, 50, 83])


def _together(one: Array, other: Array) -> bool:
    return bool((one & other).sum() >= TOGETHER * (one | other).sum())


def _stretches(increasing: list[float], width: float) -> Array:
    """Labels from zero; a new one begins more than `width` past the start of the last."""
    starts = [increasing[0]]
    for value in increasing:
        starts += [value] if value > starts[-1] + width else []
    return np.searchsorted(starts, increasing, side="right") - 1
