"""Power in subtables that are keyed by time and antenna: SYSCAL, and any other by name."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from math import prod

import numpy as np

from ..casa import clocks, log
from ..casa.executions import Execution
from ..casa.observation import Observation
from ..casa.online import OnlineFlags
from ..casa.tables import Table, subtable
from ..maths import nanstats
from ..records import Array, Power, Schedule
from .assemble import HIGHEST_K, Absent, Assembly
from .bands import passband
from .spool import Samples, Spool, during, spooled

# Decision thresholds
OPEN_ENDED_S = 30 * 86400.0  # a longer INTERVAL means "from now on"

# Limits for speed and memory
PART_VALUES = 120_000  # of one column, read at once

NO_SPW = -1

Convert = Callable[[Table, Samples, Array], Array]  # from some rows, their cells and their spws to [row, column]


def read_syscal(observation: Observation, execution: Execution) -> Power:
    with subtable(observation.table, "SYSCAL") as table, spooled(execution.schedule) as spool:
        if table is None:
            raise Absent("SYSCAL is missing or empty")
        for name in (name for name in ("TSYS", "TSYS_SPECTRUM") if name in table.columns):
            spool_column(observation, table, name, spool)
            if spool.live:
                return assembly(observation, execution, spool).power(
                    "syscal", f"system temperatures in SYSCAL/{name}", "K"
                )
    raise Absent("SYSCAL has no TSYS during the observation")


def spool_column(observation: Observation, table: Table, name: str, spool: Spool) -> None:
    """A spectrum is averaged."""
    flag_column = f"{name.removesuffix('_SPECTRUM')}_FLAG"

    @cache
    def always_flagged() -> bool:
        return all(part.read(flag_column).all() for part in table.parts(PART_VALUES))

    def convert(rows: Table, cells: Samples, _spw: Array) -> Array:
        values = np.real(cells.values).astype(float)
        if values.ndim > 2:
            spectra = values.reshape(len(values), -1, values.shape[-1])
            spectra = np.where((spectra > 0) & ((spectra < HIGHEST_K) | ("TSYS" not in name)), spectra, np.nan)
            values = nanstats.mean(spectra, axis=1)
        values = values.reshape(len(values), -1)
        if flag_column in rows.columns:
            flagged = rows.read(flag_column).reshape(len(values), -1).any(axis=1)
            if flagged.all() and always_flagged():
                log.assume(f"{flag_column} is set in every row, as ALMA's importer leaves it; it is ignored.")
            else:
                values[flagged] = np.nan
        return values

    spool_rows(observation, table, name, convert, spool)


def spool_rows(
    observation: Observation, table: Table, name: str, convert: Convert, spool: Spool, quantities: int = 1
) -> None:
    """One pass over a subtable, for its column `name`. `convert` gives so many `quantities`, each by polarisation."""
    antenna_column = next((name for name in ("ANTENNA_ID", "ANTENNA1", "ANTENNA") if name in table.columns), None)
    if antenna_column is None or "TIME" not in table.columns:
        raise Absent(f"{table.path.name} has no TIME and ANTENNA_ID columns")
    for spw, rows in _rows(observation, table, name, antenna_column, convert, spool.schedule):
        _apply_online_flags(observation.online_flags, spw, rows, quantities)
        spool.add(spw, rows)


def _apply_online_flags(flags: OnlineFlags, spw: Array | int, rows: Samples, quantities: int) -> None:
    """In place, those that are only for some spws or one polarisation."""
    if not flags.partial:
        return
    spw, columns = np.broadcast_to(spw, rows.time_s.shape), rows.values.shape[1]
    receptors = np.arange(columns) % (columns // quantities)
    for number in filter(flags.in_spw, np.unique(spw).tolist()):
        pick = np.flatnonzero(spw == number)
        flagged = flags.flagged(number, receptors, rows.antenna[pick], rows.time_s[pick], 0.0)
        rows.values[pick] = np.where(flagged, np.nan, rows.values[pick])


def _rows(
    observation: Observation, table: Table, name: str, antenna_column: str, convert: Convert, schedule: Schedule
) -> Iterator[tuple[Array | int, Samples]]:
    """Some at a time, each lot with its spw or spws."""
    for part in table.parts(PART_VALUES // max(1, *map(prod, table.shapes(name))) + 1):
        log.progress(f"reading {table.path.name}, {part.first / table.rows:.0%}")
        time_s = _times(part, observation.time_frame, schedule)
        if not (wanted := during(schedule, time_s)).any():
            continue
        antenna, spw = part.read(antenna_column), np.full(part.rows, NO_SPW)
        if "SPECTRAL_WINDOW_ID" in table.columns:
            spw = np.maximum(part.read("SPECTRAL_WINDOW_ID"), NO_SPW)
        wanted &= spw < len(observation.spws)
        if (cells := part.read_regular(name)) is not None:
            pick = slice(None) if wanted.all() else wanted
            yield spw[pick], _converted(convert, part, Samples(time_s, antenna, cells), spw)[pick]
            continue
        for number in np.unique(spw[wanted]):  # each spw's cells may have a shape of their own
            in_spw = np.flatnonzero(wanted & (spw == number))
            with part.select(in_spw) as rows:
                if (cells := rows.read_ragged(name)) is not None:
                    yield (
                        number,
                        _converted(convert, rows, Samples(time_s[in_spw], antenna[in_spw], cells), spw[in_spw]),
                    )


def _converted(convert: Convert, rows: Table, cells: Samples, spw: Array) -> Samples:
    return replace(cells, values=convert(rows, cells, spw))


def assembly(observation: Observation, execution: Execution, spool: Spool) -> Assembly:
    """For a spool that is keyed by spw id, or by NO_SPW for power that does not say."""
    spw_hz = {spw: passband(observation.spws[spw]) for spw in spool.live if spw != NO_SPW}
    if NO_SPW in spool.live:
        spw = int(execution.science[0])
        log.assume(f"the power names no spw, so it is taken to be measured in the band of spw {spw}.")
        spw_hz[NO_SPW] = passband(observation.spws[spw])
    return Assembly(observation, execution, spool, spw_hz)


def _times(table: Table, frame: str, schedule: Schedule) -> Array:
    time_s = clocks.read_times(table, frame, float(schedule.start_s[0]))
    outside = ~during(schedule, time_s)
    if "INTERVAL" not in table.columns or not outside.any():
        return time_s
    # "Valid from now on" is written as the middle of a vast interval.
    interval = table.read("INTERVAL")
    return np.where((interval > OPEN_ENDED_S) & outside, time_s - interval / 2, time_s)
