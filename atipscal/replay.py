"""Play an observation's power through the real-time tracker, and measure what causality costs."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .casa import caltable as tables
from .casa import log
from .casa.executions import Execution
from .casa.observation import Observation, open_observation
from .errors import AtipscalError
from .job import Job
from .parameters import ATIPSCAL, as_path, check_atipscal
from .records import Array, Phases, Power, Schedule
from .results import plain
from .solve import calibrator, robust, timing
from .solve.channels import Placed, place
from .solve.tracker import Tracker
from .version import RESULT_FORMAT

# What the earlier run was told about where the power and the calibrator are.
CARRIED_OVER = (
    *("field", "spw", "calfield", "datacolumn", "phasetable"),
    *("powercolumn", "powerfile", "detector", "excludeantennas", "excludefields"),
)


def replay(vis: str | os.PathLike[str], caltable: str | os.PathLike[str]) -> dict[str, Any]:
    """The calibrator's phase rms with no correction, with the tracker's, and with `caltable` itself.

    The tracker has the constants of the run that wrote `caltable`. If that run was of another observation, the
    table's figure and the cost are None.
    """
    paths = ATIPSCAL.check({"vis": vis, "caltable": caltable})
    with log.task("atipscal"), open_observation(as_path(paths["vis"])) as observation:
        stored = tables.read(as_path(paths["caltable"]), observation, "caltable")
        if stored.result is None:
            raise AtipscalError(f"caltable: {caltable} was not written by atipscal, so it holds no constants.")
        Tracker.from_result(stored.result)  # refuses a declined run before any data are read
        job = _job(observation, stored.result, paths)
        parts = [left for execution in job.executions if (left := _residuals(job, execution, stored)) is not None]
    if not parts:
        raise AtipscalError(f"{vis} has no calibrator scan with {stored.result['powersource']} power to replay.")
    without, tracked, table = np.degrees(robust.rms(np.concatenate(parts, axis=1), axis=1))
    figures = {
        "format_version": RESULT_FORMAT,
        "rms_without_deg": without,
        "rms_tracked_deg": tracked,
        "rms_table_deg": table,
        "improvement": robust.divide(without, tracked),
        "cost": robust.divide(tracked, table),
    }
    return dict(plain(figures))


def describe(result: Mapping[str, Any]) -> list[str]:
    """Lines for a terminal."""
    lines = [
        "The calibrator's phase rms on a baseline, about each scan's mean, thermal noise included:",
        f"  no correction     {result['rms_without_deg']:6.1f} deg",
        f"  in real time      {result['rms_tracked_deg']:6.1f} deg",
    ]
    if result["cost"] is None:
        return [*lines, "The table is of another observation, so there is nothing to set the tracker against."]
    return [
        *lines,
        f"  with the table    {result['rms_table_deg']:6.1f} deg",
        f"Causality costs a factor of {result['cost']:.2f} in rms, on the data that the constants were fitted to.",
    ]


def _job(observation: Observation, result: Mapping[str, Any], paths: Mapping[str, Any]) -> Job:
    earlier = {name: value for name, value in result["parameters"].items() if name in CARRIED_OVER}
    given = {"vis": paths["vis"], "caltable": paths["caltable"], "powersource": result["powersource"]}
    return Job(observation, check_atipscal({**earlier, **given, "method": "paper"}))


def _residuals(job: Job, execution: Execution, stored: tables.Stored) -> Array | None:
    """Radians [case, value] left on the calibrator in the window that the constants are for; None if none are."""
    result: dict[str, Any] = stored.result or {}
    power = next(job.powers(execution, {}), None)
    phases = None if power is None else job.phases(execution)
    windows = job.windows(execution)
    window = int(windows.ids[np.argmin(np.abs(windows.frequency_hz - 1e9 * result["frequency_ghz"]))])
    if power is None or phases is None or window not in phases.windows:
        return None
    ghz = job.observation.windows[window].centre_hz / 1e9
    if abs(ghz / result["frequency_ghz"] - 1) > 0.02:
        raise AtipscalError(f"The constants are for {result['frequency_ghz']:.1f} GHz, and the data at {ghz:.1f} GHz.")
    segment = execution.schedule.segment_at(phases.time_s)
    added = np.radians(_oscillators(job, execution, power, result, phases))
    measured = phases.phase[list(phases.windows).index(window)]
    measured = np.where(np.isfinite(added), measured, np.nan)
    solutions, table = stored.windows.get(window), np.full(measured.shape, np.nan)
    if solutions is not None and np.isin(segment, execution.schedule.segment_at(solutions.time_s)).all():
        table = solutions.at(phases.time_s)
    cases = measured, measured + added, measured - table
    left = np.array([_scatter(phases, phase, execution.schedule).ravel() for phase in cases])
    return left if np.isfinite(left[1]).any() else None


def _oscillators(job: Job, execution: Execution, power: Power, result: Mapping[str, Any], phases: Phases) -> Array:
    """Degrees [dump, antenna] that the tracker has added during each of the calibrator's dumps."""
    names, lag_s = job.observation.antennas.names, result["lag_s"]
    constants = {name: result["antennas"].get(name, {"degrees_per_unit": None}) for name in names}
    tracker = Tracker.from_result({**result, "antennas": constants}, power.cadence_s)
    placed = place(power, job.observation.antennas, execution.schedule, lag_s)
    # A sample is there once its integration has ended, and later still if its stamp is late.
    arrival_s = placed.time_s + power.cadence_s / 2 + max(lag_s, 0.0)
    readings, segment = _readings(placed), execution.schedule.segment_at(phases.time_s)
    added = np.full(phases.phase.shape[1:], np.nan)
    for first, stop in zip(*timing.bounds(placed.segment)):
        if (dumps := segment == placed.segment[first]).any():
            tracker.reset()
            steps = np.array([tracker.step(reading) for reading in readings[first:stop]])
            added[dumps] = _held(steps, arrival_s[first:stop], phases.time_s[dumps], phases.width_s[dumps])
    return added


def _readings(placed: Placed) -> Array:
    """[time, antenna]: the mean of an antenna's streams; NaN while one is missing, as the mean would jump."""
    ever = np.isfinite(placed.values).any(axis=1, keepdims=True)
    return robust.divide(np.where(ever, placed.values, 0).sum(axis=0, dtype=float), ever.sum(axis=0))


def _held(steps: Array, arrival_s: Array, time_s: Array, width_s: Array) -> Array:
    """The sum of `steps` [sample, antenna], each in force from its arrival on, averaged over dumps [dump]."""
    knots_s = np.r_[arrival_s, max(arrival_s[-1], time_s[-1] + width_s[-1]) + 1] - arrival_s[0]
    area = np.cumsum(np.cumsum(steps, axis=0) * np.diff(knots_s)[:, None], axis=0)
    start_s, end_s = (time_s - arrival_s[0] + side * width_s / 2 for side in (-1, 1))
    means = [np.diff(np.interp([start_s, end_s], knots_s, np.r_[0, own]), axis=0)[0] for own in area.T]
    return np.transpose(means) / width_s[:, None]


def _scatter(phases: Phases, phase: Array, schedule: Schedule) -> Array:
    """`phase` [dump, antenna] about each scan's mean and the array's, scaled so that its rms is a baseline's."""
    alone = replace(phases, phase=phase[None], variance=np.ones((1, *phase.shape)))
    unwrapped = calibrator.build(alone, schedule, rad_per_m=np.ones(1))  # so that its "metres" are radians
    left = robust.demean(unwrapped.path_m - robust.group_means(unwrapped.path_m, unwrapped.segment), axis=1)
    count = np.isfinite(left).sum(axis=1, keepdims=True)
    return left * np.sqrt(robust.divide(2.0 * count, count - 1))
