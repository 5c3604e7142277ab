"""From power as read to each band's estimate of the path at each antenna."""

from dataclasses import dataclass

import numpy as np

from ..maths import contrasts, robust, timing
from ..physics import geometry
from ..physics.transfer import Response, Sky
from ..records import Array, Power, Schedule
from . import strays
from .clean import clean, join_scans
from .match import Matched, match
from .place import Placed

MODEL_STEP_S = 60.0
GAIN_SPREAD = {"wvr": 0.02, "K": 0.15, "counts": 0.3}


@dataclass(frozen=True)
class Channels:
    """`excess` is metres of path by the model where power is in kelvins, and on an unknown scale otherwise."""

    time_s: Array  # [time]
    segment: Array  # [time]
    cadence_s: float
    azimuth: Array  # [time]
    elevation: Array  # [time]
    excess: Array  # [time, antenna, band], about the array's mean; NaN in every band or in none
    common: Array  # [time, band], that mean
    noise: Array  # [band], per sample
    liquid: Array  # [band], relative answer to cloud
    kelvin_per_m: Array  # [band], the model's
    units: Array  # [antenna, band], power as read per unit of `excess`
    gain: Array  # [antenna]
    gain_error: float
    sky_seen: bool
    pwv_mm: float

    @property
    def alive(self) -> Array:
        return np.isfinite(self.excess[..., 0]).sum(axis=0) >= 4


def prepare(power: Power, placed: Placed, schedule: Schedule, sky: Sky) -> Channels | None:
    """None if fewer than two antennas have a working detector."""
    time_s, segment, kelvin = placed.time_s, placed.segment, power.unit == "K"
    matched, levels = [], []
    for band in range(len(power.band_hz)):
        streams = np.array([clean(stream, time_s, segment) for stream in placed.values[power.band == band]])
        matched.append(_match(streams, placed, schedule, power))
        levels.append(robust.median(streams[0], axis=1) if power.carrier == "wvr" else None)
    cover = np.array([np.isfinite(m.total).sum() for m in matched])
    used = np.flatnonzero(cover > 0.3 * cover.max()).tolist()
    if not used:
        return None
    model = _model(sky, placed, np.array(levels) if power.carrier == "wvr" else None)
    slope, usual = model.kelvin_per_m[used].T, np.median(model.kelvin_per_m[used], axis=1)
    slope = np.clip(slope, usual / 3, usual * 3) / (1 if kelvin else usual)  # a saturated band's is barely known
    excess, common = np.empty((*matched[0].total.shape, len(used))), np.empty(slope.shape)
    complete = np.logical_and.reduce([np.isfinite(matched[band].total) for band in used])
    # Every band must be taken about the same antennas, or a missing one would look like cloud.
    counted = np.where(complete.any(axis=1, keepdims=True), complete, True)
    for i, band in enumerate(used):
        shared = robust.mean(matched[band].total, axis=1, weight=counted)
        excess[..., i], common[:, i] = (matched[band].total - shared[:, None]) / slope[:, i, None], shared / slope[:, i]
        if kelvin:
            bend = np.clip(model.curvature_per_m[band, :, None] * excess[..., i], -3, 0.8)
            excess[..., i] *= robust.divide(-np.log1p(-bend), bend, 1.0)  # brightness saturates as 1 - exp(-opacity)
    noise = robust.median(contrasts.white_noise(excess, segment), axis=0)
    _impute(excess, segment, power.cadence_s)
    channels = Channels(
        time_s,
        segment,
        power.cadence_s,
        placed.azimuth,
        placed.elevation,
        excess,
        common,
        noise,
        np.median(model.liquid[used], axis=1),
        usual,
        np.array([matched[band].units for band in used]).T * (usual if kelvin else 1),
        robust.mean(np.array([matched[band].gain for band in used]), axis=0),
        float(np.median([matched[band].gain_error for band in used])),
        any(matched[band].sky_seen for band in used),
        model.pwv_mm,
    )
    return channels if channels.alive.sum() >= 2 and (noise > 0).all() else None


def _match(streams: Array, placed: Placed, schedule: Schedule, power: Power) -> Matched:
    """Match one band's streams [stream, time, antenna], and again if a detector's straying had to be taken out."""
    kelvin, grid = power.unit == "K", (placed.segment, schedule.source, power.cadence_s)
    spread = GAIN_SPREAD["wvr" if power.carrier == "wvr" else "K" if kelvin else "counts"]
    streams = np.array([join_scans(stream, placed.time_s, *grid) for stream in streams])
    matched = match(streams, *grid, kelvin, spread)
    shift = strays.find(matched.total, placed.time_s, *grid)
    if not shift.any():
        return matched
    level = robust.mean(streams, axis=1, keepdims=True)
    as_read = np.where(shift == 0, 0, shift * matched.units * level / robust.mean(level, axis=0))
    return match(streams - as_read, *grid, kelvin, spread)


def _model(sky: Sky, placed: Placed, wvr_kelvin: Array | None) -> Response:
    """The model at every sample, from a few per segment."""
    since = timing.since_start(placed.time_s, placed.segment)
    block = timing.blocks(placed.time_s, placed.segment, max(MODEL_STEP_S, np.ptp(placed.time_s) / 200))
    knot = timing.bounds(block)[0]
    when, airmass = robust.group_means(np.stack([since, geometry.airmass(placed.elevation)], axis=1), block)[knot].T
    model = sky.response(airmass, None if wvr_kelvin is None else robust.group_means(wvr_kelvin.T, block)[knot].T)
    # Far apart on this axis, segments do not blend.
    place, knots = since + 1e9 * placed.segment, when + 1e9 * placed.segment[knot]
    slope, curvature, liquid = (
        np.array([np.interp(place, knots, band) for band in values])
        for values in (model.kelvin_per_m, model.curvature_per_m, model.liquid)
    )
    return Response(slope, curvature, liquid, model.pwv_mm)


def _impute(excess: Array, segment: Array, cadence_s: float) -> None:
    """Where an antenna lacks some bands, put in what its other bands predict."""
    missing = np.isnan(excess)
    partial = missing.any(axis=-1) & ~missing.all(axis=-1)
    if not partial.any():
        return
    changes = contrasts.within(segment, contrasts.level(cadence_s)).of(excess).reshape(-1, excess.shape[-1])
    whole = changes[np.isfinite(changes).all(axis=1)]
    covariance = whole.T @ whole if len(whole) > 20 else np.ones((excess.shape[-1],) * 2)
    rows = excess[partial]
    patterns, which = np.unique(missing[partial], axis=0, return_inverse=True)
    for number, lacks in enumerate(patterns):
        pick = np.flatnonzero(which.ravel() == number)
        weights = np.linalg.lstsq(covariance[np.ix_(~lacks, ~lacks)], covariance[np.ix_(~lacks, lacks)], rcond=1e-9)[0]
        rows[np.ix_(pick, lacks)] = rows[np.ix_(pick, ~lacks)] @ weights
    excess[partial] = rows
