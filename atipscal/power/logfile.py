"""Power from a detector's text log, with columns time, antenna and power."""

import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..casa.executions import Execution
from ..casa.observation import Observation
from ..errors import AtipscalError
from ..records import Array, Power
from ..text import table
from ..text.values import Numbers, Times, iso
from .grid import Absent, Samples, assemble, during
from .subtables import science_band


@dataclass(frozen=True)
class PowerLog:
    """Each array is [row], in order of antenna and time."""

    path: Path
    line: Array
    time_s: Array
    antenna: Array
    power: Array
    kelvin: bool  # the header says so
    signed: bool  # a detector file will say what negative readings mean


def _key(name: str) -> str:
    name = unicodedata.normalize("NFKC", name).strip().casefold()
    return str(int(name)) if name.isdecimal() else name  # a spreadsheet drops leading zeros


def parse(path: Path, names: tuple[str, ...], signed: bool = False) -> PowerLog:
    """`names` are the Measurement Set's antennas."""
    keys = [_key(name) for name in names]
    ids = {name: number for number, name in enumerate(names)}
    times, powers, parts = Times("time"), Numbers("power"), []
    for batch in table.read(path, ("time", "antenna", "power")):
        cells = batch.cells["antenna"]
        for name in (name for name in dict.fromkeys(cells) if name not in ids):
            if keys.count(_key(name)) != 1:
                cause = "could be either of two" if _key(name) in keys else "is not in the Measurement Set"
                batch.refuse(cells.index(name), f"antenna {name!r} {cause}. Its antennas are {', '.join(names)}.")
            ids[name] = keys.index(_key(name))
        parts.append((batch.lines, times.read(batch), [ids[name] for name in cells], powers.read(batch)))
    line, time_s, antenna, power = map(np.concatenate, zip(*parts))
    order = np.lexsort((time_s, antenna))
    line, time_s, antenna, power = line[order], time_s[order], antenna[order], power[order]
    for row in np.flatnonzero((np.diff(antenna) == 0) & (np.diff(time_s) < 1e-4) & (np.abs(np.diff(power)) > 0))[:1]:
        raise AtipscalError(
            f"{path}, line {line[row + 1]}: antenna {names[antenna[row]]} has another power at the same time on line "
            f"{line[row]}. Were the times rounded when the file was saved?"
        )
    unit = batch.units.get("power", "").casefold()
    if unit.startswith("db"):
        raise AtipscalError(f"{path}: the power is in {batch.units['power']}. Convert it to linear units.")
    return PowerLog(path, line, time_s, antenna, power, unit in ("k", "kelvin"), signed)


def read_logged(observation: Observation, execution: Execution, logged: PowerLog) -> Power:
    if not during(execution.schedule, logged.time_s).any():
        first, last = logged.time_s.argmin(), logged.time_s.argmax()
        raise Absent(
            f"the times in {logged.path} miss the observation: they run from {iso(logged.time_s[first])} (line "
            f"{logged.line[first]}) to {iso(logged.time_s[last])} (line {logged.line[last]}), and it runs from "
            f"{iso(execution.span_s[0])} to {iso(execution.span_s[1])} UTC"
        )
    # An antenna that moved has a second row, named NAME@id.
    names, ids = observation.antennas.names, np.arange(len(observation.antennas.names))
    for moved in np.flatnonzero(execution.schedule.observing):
        if (stem := names[moved].removesuffix(f"@{moved}")) in names:
            ids[names.index(stem)] = moved
    samples = Samples(science_band(observation, execution), logged.time_s, ids[logged.antenna], logged.power[:, None])
    unit = "K" if logged.kelvin else "unknown"
    allowed = (-1e30, 1e30) if logged.signed else None
    return assemble("file", f"the log {logged.path}", unit, [samples], execution.schedule, allowed)  # type: ignore[arg-type]
