"""The VLA's switched power: SYSPOWER, put in kelvins with the noise diodes of CALDEVICE."""

from dataclasses import replace

import numpy as np

from ..casa import log
from ..casa.executions import Execution
from ..casa.observation import Observation
from ..casa.tables import subtable
from ..maths import robust, timing
from ..records import Array, Power
from .grid import Absent, Samples, assemble
from .subtables import by_window

SMOOTHINGS_S = (1000.0, 250.0, 60.0)


def read_syspower(observation: Observation, execution: Execution) -> Power:
    bands, scales = [], []
    diodes = _diodes(observation, float(np.mean(execution.span_s)))
    with subtable(observation.table, "SYSPOWER") as table:
        if table is None or "SWITCHED_SUM" not in table.columns:
            raise Absent("SYSPOWER is missing or empty")
        for window, rows, keys in by_window(observation, execution, table):
            total, difference, requantizer = (
                rows.read_ragged(name) if name in rows.columns else None
                for name in ("SWITCHED_SUM", "SWITCHED_DIFF", "REQUANTIZER_GAIN")
            )
            if total is None:
                continue
            usable = requantizer is not None and requantizer.shape == total.shape and (requantizer > 0).any()
            digital = requantizer**2 if usable else 1.0  # type: ignore[operator]
            total = robust.divide(np.where((total > 0) & (total < 1e30), total, np.nan), digital)
            difference = robust.divide(np.full_like(total, np.nan) if difference is None else difference, digital)
            kelvin_per_count = np.full(total.shape, np.nan)
            order = np.lexsort((keys.time_s, keys.antenna))
            # A repeated row would make the diode's noise look smaller than it is.
            order = order[np.r_[True, (np.diff(keys.time_s[order]) != 0) | (np.diff(keys.antenna[order]) != 0)]]
            for first, last in zip(*timing.bounds(keys.antenna[order])):
                own = order[first:last]
                diode_k = diodes.get((int(keys.antenna[own[0]]), window), np.zeros(0))
                for hand in range(min(total.shape[1], len(diode_k))):
                    counts = _diode_counts(keys.time_s[own], total[own, hand], difference[own, hand])
                    kelvin_per_count[own, hand] = diode_k[hand] / counts
            bands.append(Samples(keys.band_hz, keys.time_s[order], keys.antenna[order], total[order] / 2))
            scales.append(np.where(kelvin_per_count > 0, kelvin_per_count, np.nan)[order].astype(np.float32))
    calibrated = bool(scales) and np.mean([np.isfinite(scale).mean() for scale in scales]) > 0.5
    if calibrated:
        bands = [replace(b, values=_in_kelvin(b.values, scale, b.antenna)) for b, scale in zip(bands, scales)]
    elif bands:
        log.assume("CALDEVICE or SWITCHED_DIFF gives no noise diode, so SWITCHED_SUM is used as raw counts.")
    return assemble(
        "syspower", "switched power in SYSPOWER", "K" if calibrated else "counts", bands, execution.schedule
    )


def _in_kelvin(counts: Array, scale: Array, antenna: Array) -> Array:
    """An antenna whose diode is dead still sees the sky: it gets the others' system temperature."""
    kelvin = counts * scale
    usual = robust.median(kelvin)
    for one in np.unique(antenna[np.isnan(scale).any(axis=1)]):
        own = counts[antenna == one]
        kelvin[antenna == one] = np.where(
            np.isnan(scale[antenna == one]), own * usual / robust.median(own, 0), kelvin[antenna == one]
        )
    return kelvin


def _diodes(observation: Observation, time_s: float) -> dict[tuple[int, int], Array]:
    """Kelvins [hand] by antenna and window, from the rows nearest in time. A second load is a solar filter."""
    found = {}
    with subtable(observation.table, "CALDEVICE") as table:
        if table is not None and {"TIME", "ANTENNA_ID", "SPECTRAL_WINDOW_ID"} <= set(table.columns):
            antenna, window = table.read("ANTENNA_ID"), table.read("SPECTRAL_WINDOW_ID")
            for row in np.argsort(-np.abs(table.read("TIME") - time_s)):
                cell = table.cell("NOISE_CAL", row)
                if cell is not None and cell.ndim == 2 and cell.size:
                    found[int(antenna[row]), int(window[row])] = cell[:, 0]
    return found


def _diode_counts(time_s: Array, total: Array, difference: Array) -> Array:
    """The receiver's gain as the diode shows it. It is noisy, so it may vary only as far as the data insist."""
    gain = _attenuator(total, difference)
    difference = np.where(np.abs(difference) < 1e30, difference / gain, np.nan)
    centre = robust.median(difference)
    noise = robust.sigma(np.diff(difference)) / np.sqrt(2)
    good = np.abs(difference - centre) <= 6 * noise + 0.2 * np.abs(centre)
    if good.sum() < 4 or not centre > 0:
        return np.full(len(time_s), np.nan)
    when, values = time_s[good] - time_s[0], difference[good]
    best = np.full(len(time_s), values.mean())
    cost = ((values - values.mean()) ** 2).sum()
    for length_s in SMOOTHINGS_S:
        cells = round(when[-1] / length_s)
        if cells < 2:
            continue
        cell = np.unique(np.minimum(when * cells // when[-1], cells - 1), return_inverse=True)[1]
        knots, levels = (np.bincount(cell, x) / np.bincount(cell) for x in (when, values))
        smooth = np.interp(time_s - time_s[0], knots, levels)
        penalised = ((values - smooth[good]) ** 2).sum() + (3 * len(knots) + 8) * noise**2
        if penalised < cost:
            best, cost = smooth, penalised
    return np.where(best > 0, best, np.nan) * gain


def _attenuator(total: Array, difference: Array) -> Array:
    """Steps that sum and difference share: smoothing would turn them into ramps."""
    total = total.astype(float)
    gain, ratio = np.ones(len(total)), total[1:] / total[:-1]
    lasting = np.abs(np.log(total[2:] / total[:-2])) > 0.03  # a spike is gone by the next sample
    for step in np.flatnonzero((np.abs(np.log(ratio[:-1])) > 0.03) & lasting)[:200] + 1:
        before, after = slice(max(step - 20, 0), step), slice(step, step + 20)
        moved = [robust.divide(robust.median(x[after]), robust.median(x[before])) - 1 for x in (total, difference)]
        if all(abs(change - (ratio[step - 1] - 1)) < 0.3 * abs(ratio[step - 1] - 1) for change in moved):
            gain[step:] *= ratio[step - 1]
    return gain
