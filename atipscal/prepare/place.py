"""Which samples of the power look at the sky, and which windows count as one band."""

from dataclasses import dataclass, replace

import numpy as np

from ..physics import geometry
from ..records import Antennas, Array, Power, Schedule

MOST_BANDS = 6


@dataclass(frozen=True)
class Placed:
    """The samples that look at the sky during a segment, at their true times."""

    time_s: Array  # [time]
    segment: Array  # [time]
    values: Array  # [stream, time, antenna]
    azimuth: Array  # [time]
    elevation: Array  # [time]


def merge_bands(power: Power) -> Power:
    """Windows close in frequency say the same about the sky, and count as one band."""
    if power.carrier == "wvr":
        return power
    centre = np.log([band.mean() for band in power.band_hz])
    width, group, edge = max(0.02, np.ptp(centre) / MOST_BANDS * 1.001), np.zeros(len(centre), int), centre.min()
    for band in np.argsort(centre):
        new = centre[band] > edge + width
        group[band], edge = group.max() + new, centre[band] if new else edge
    merged = [
        np.unique(np.concatenate([power.band_hz[b] for b in np.flatnonzero(group == g)])) for g in np.unique(group)
    ]
    thinned = tuple(hz if len(hz) <= 3 else np.percentile(hz, [17, 50, 83]) for hz in merged)
    return replace(power, band=group[power.band], band_hz=thinned)


def place(power: Power, antennas: Antennas, schedule: Schedule, lag_s: float) -> Placed:
    """Drop slews, loads and shadowed dishes. `lag_s` is how late the power's stamps are."""
    time_s = power.time_s - lag_s
    segment = schedule.segment_at(time_s)
    keep = (segment >= 0) & schedule.on_sky[segment] & ((power.source < 0) | (power.source == schedule.source[segment]))
    time_s, segment, values = time_s[keep], segment[keep], power.values[:, keep]
    azimuth, elevation = geometry.pointing(antennas, schedule, segment, time_s)
    values[:, geometry.shadowed(antennas, schedule.observing, azimuth, elevation)] = np.nan
    return Placed(time_s, segment, values, azimuth, elevation)
