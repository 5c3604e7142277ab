"""Put samples from any carrier on one time grid."""

from dataclasses import dataclass

import numpy as np

from .. import limits
from ..casa import log
from ..casa.metadata import Window
from ..maths import robust, timing
from ..physics.transfer import COSMIC_K
from ..records import Array, Power, Schedule, Unit

FASTEST_S = 0.25  # faster detectors are averaged: a dish does not see the sky change so quickly
MARGIN_S = 30.0  # power this far outside the visibilities can still matter, once a lag is taken out
HIGHEST_K = 9990.0  # importers write 10000 for "none"


class Absent(Exception):
    """A carrier holds no usable power. The message says what was found instead."""


@dataclass(frozen=True)
class Samples:
    """The rows of one band."""

    band_hz: Array
    time_s: Array  # [row]
    antenna: Array  # [row]
    values: Array  # [row, hand]; NaN where flagged
    source: Array | None = None  # [row]


def passband(window: Window) -> Array:
    """Frequencies that sample a window."""
    low, high = (window.channel_hz - window.width_hz / 2).min(), (window.channel_hz + window.width_hz / 2).max()
    return low + (high - low) * (np.array([1 / 6, 1 / 2, 5 / 6]) if high - low > 5e8 else np.array([0.5]))


def during(schedule: Schedule, time_s: Array) -> Array:
    return (time_s > schedule.start_s[0] - MARGIN_S) & (time_s < schedule.end_s[-1] + MARGIN_S)


def assemble(
    carrier: str,
    description: str,
    unit: Unit,
    bands: list[Samples],
    schedule: Schedule,
    allowed: tuple[float, float] | None = None,
) -> Power:
    """Values outside `allowed` are dropped; by default those that no power in this unit can have."""
    if unit == "K" and not allowed and not _credible_kelvins(bands):
        log.assume(f"the values ({description}) cannot be kelvins, and are used as raw counts.")
        unit = "counts"
    low, high = allowed or (0.0, HIGHEST_K if unit == "K" else 1e30)
    bands = [band for band in bands if (band.band_hz > 0).all()]
    if not any(during(schedule, band.time_s).any() for band in bands):
        raise Absent("no samples during the observation")
    series = [_by_antenna(band, schedule, low, high) for band in bands]
    steps = [np.diff(t) for band in series for t, _ in band.values() if len(t) > 1]
    if not any(series):
        raise Absent("every value is flagged or impossible")
    native = float(np.median([np.median(step) for step in steps])) if steps else 1.0
    cadence = native * np.ceil(FASTEST_S / native - 1e-3)
    stamps = np.unique(np.concatenate([np.unique(np.concatenate([t for t, _ in s.values()])) for s in series if s]))
    time_s = timing.cluster(stamps, cadence)[0]
    shape = (sum(b.values.shape[1] for b, s in zip(bands, series) if s), len(time_s), len(schedule.observing))
    limits.check("power samples", np.prod(shape, dtype=float), limits.POWER_VALUES, "Split the set by time or window.")
    values, band_of, kept = np.full(shape, np.nan, np.float32), [], []  # type: ignore[var-annotated]
    source = np.full(len(time_s), -1)
    for band, by_antenna in zip(bands, series):
        if not by_antenna:
            continue
        for antenna, (when, readings) in by_antenna.items():
            for hand, reading in enumerate(readings.T):
                values[len(band_of) + hand, :, antenna] = _regrid(when, reading, time_s, cadence)
        band_of += [len(kept)] * band.values.shape[1]
        kept.append(band.band_hz)
        if band.source is not None:
            source[_nearest(time_s, band.time_s)] = band.source
    highest, lowest = np.fmax.reduce(values, axis=1), np.fmin.reduce(values, axis=1)
    if len(time_s) > 2 and not (highest - lowest > 2e-6 * np.abs(highest)).any():
        raise Absent("the values are constant")
    return Power(carrier, description, unit, time_s, float(cadence), values, np.array(band_of), tuple(kept), source)


def _credible_kelvins(bands: list[Samples]) -> bool:
    """False if the values that vary are mostly too low or too high; a constant is an importer's word for none."""
    levels = [robust.median(np.where(band.values > 0, band.values, np.nan)) for band in bands]
    varied = np.array([level for level, band in zip(levels, bands) if np.mean(band.values == level) < 0.3])
    return not (robust.median(varied) < COSMIC_K or robust.median(varied) > HIGHEST_K)


def _by_antenna(band: Samples, schedule: Schedule, low: float, high: float) -> dict[int, tuple[Array, Array]]:
    """Each observing antenna's good rows in time order, repeated ones averaged."""
    values = np.where((band.values > low) & (band.values < high), band.values, np.nan)
    keep = during(schedule, band.time_s) & np.isfinite(values).any(axis=1)
    rows = np.flatnonzero(keep & np.isin(band.antenna, np.flatnonzero(schedule.observing)))
    rows = rows[np.lexsort((band.time_s[rows], band.antenna[rows]))]
    found = {}
    for first, last in zip(*timing.bounds(band.antenna[rows])):
        time_s, readings = band.time_s[rows[first:last]], values[rows[first:last]]
        new = np.diff(time_s, prepend=-np.inf) > 1e-4
        if not new.all():
            time_s, readings = time_s[new], robust.group_means(readings.astype(float), np.cumsum(new))[new]
        found[int(band.antenna[rows[first]])] = time_s, readings.astype(np.float32)
    return found


def _nearest(grid_s: Array, time_s: Array) -> Array:
    return np.searchsorted((grid_s[1:] + grid_s[:-1]) / 2, time_s)


def _regrid(time_s: Array, values: Array, grid_s: Array, cadence_s: float) -> Array:
    if np.array_equal(time_s, grid_s):
        return values
    own = float(np.median(np.diff(time_s))) if len(time_s) > 1 else cadence_s
    time_s, values = time_s[np.isfinite(values)], values[np.isfinite(values)]
    if own < 0.6 * cadence_s or len(time_s) < 2:
        cell = _nearest(grid_s, time_s)
        return robust.divide(np.bincount(cell, values, len(grid_s)), np.bincount(cell, minlength=len(grid_s)))
    after, nearest = np.clip(np.searchsorted(time_s, grid_s), 1, len(time_s) - 1), _nearest(time_s, grid_s)
    off = np.abs(time_s[nearest] - grid_s)
    joined = (time_s[after] - time_s[after - 1] < 1.5 * own) & (off > 0.05 * cadence_s)
    return np.where(off < 0.55 * own, np.where(joined, np.interp(grid_s, time_s, values), values[nearest]), np.nan)
