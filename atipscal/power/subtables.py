"""Power in subtables that are keyed by time and antenna: SYSCAL, and any other by name."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..casa import log
from ..casa.executions import Execution
from ..casa.observation import Observation
from ..casa.tables import Table, subtable
from ..maths import robust
from ..records import Array, Power, Schedule
from .grid import HIGHEST_K, Absent, Samples, assemble, during, passband

OPEN_ENDED_S = 30 * 86400.0


def read_syscal(observation: Observation, execution: Execution) -> Power:
    with subtable(observation.table, "SYSCAL") as table:
        if table is None:
            raise Absent("SYSCAL is missing or empty")
        for name in ("TSYS", "TSYS_SPECTRUM"):
            if name in table.columns and (bands := read_column(observation, execution, table, name)):
                return assemble("syscal", f"system temperatures in SYSCAL/{name}", "K", bands, execution.schedule)
    raise Absent("SYSCAL has no TSYS during the observation")


def read_column(observation: Observation, execution: Execution, table: Table, name: str) -> list[Samples]:
    """One band per window; a spectrum is averaged."""
    bands, flag_column = [], f"{name.removesuffix('_SPECTRUM')}_FLAG"
    for _, rows, keys in by_window(observation, execution, table):
        values = rows.read_ragged(name)
        if values is None:
            continue
        values = np.real(values).astype(float)
        if values.ndim > 2:
            spectra = values.reshape(len(values), -1, values.shape[-1])
            spectra = np.where((spectra > 0) & ((spectra < HIGHEST_K) | ("TSYS" not in name)), spectra, np.nan)
            values = robust.mean(spectra, axis=1)
        values = values.reshape(len(values), -1)
        if flag_column in rows.columns:
            flagged = rows.read(flag_column).reshape(len(values), -1).any(axis=1)
            if flagged.all() and table.read(flag_column).all():
                log.assume(f"{flag_column} is set in every row, as ALMA's importer leaves it; it is ignored.")
            else:
                values[flagged] = np.nan
        bands.append(replace(keys, values=values.astype(np.float32)))
    return bands


def by_window(observation: Observation, execution: Execution, table: Table) -> Iterator[tuple[int, Table, Samples]]:
    """Each window's id, its rows during the execution, and their keys, with no values yet."""
    antenna_column = next((name for name in ("ANTENNA_ID", "ANTENNA1", "ANTENNA") if name in table.columns), None)
    if antenna_column is None or "TIME" not in table.columns:
        raise Absent(f"{table.path.name} has no TIME and ANTENNA_ID columns")
    time_s, antenna = _times(table, execution.schedule), table.read(antenna_column)
    window = table.read("SPECTRAL_WINDOW_ID") if "SPECTRAL_WINDOW_ID" in table.columns else np.full(table.rows, -1)
    inside = during(execution.schedule, time_s) & (window < len(observation.windows))
    for number in np.unique(window[inside]):
        rows = np.flatnonzero(inside & (window == number))
        band = passband(observation.windows[number]) if number >= 0 else science_band(observation, execution)
        with table.select(rows) as selected:
            yield int(number), selected, Samples(band, time_s[rows], antenna[rows], np.zeros((len(rows), 0)))


def science_band(observation: Observation, execution: Execution) -> Array:
    """The passband of power that does not say which window it belongs to."""
    window = int(observation.window_of(execution.runs.description[~execution.runs.auto]).min())
    log.assume(f"the power names no window, so it is taken to be measured in the band of spw {window}.")
    return passband(observation.windows[window])


def _times(table: Table, schedule: Schedule) -> Array:
    time_s = table.read("TIME")
    if "INTERVAL" not in table.columns:
        return time_s
    # "Valid from now on" is written as the middle of a vast interval.
    interval = table.read("INTERVAL")
    return np.where((interval > OPEN_ENDED_S) & ~during(schedule, time_s), time_s - interval / 2, time_s)
