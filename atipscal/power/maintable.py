"""Power in the main table's autocorrelation rows: radiometers, square-law detectors and the correlator's own."""

from collections.abc import Iterator

import numpy as np

from ..casa import log
from ..casa.executions import Execution
from ..casa.metadata import Window
from ..casa.observation import Observation
from ..casa.tables import Table
from ..maths import robust
from ..physics.transfer import WATER_LINE_HZ, WVR_OFFSET_HZ, WVR_WIDTH_HZ, wvr_passbands
from ..records import Array, Power
from .grid import Absent, Samples, assemble, passband

CHUNK_VALUES = 500_000
WVR_RANGE_K = (2.7, 320.0)
LOAD_K = 255.0  # in every filter: a load that no intent marks, or a sky too thick to measure


def read_wvr(observation: Observation, execution: Execution) -> Power:
    bands: list[Samples] = []
    descriptions = _descriptions(observation, execution, "wvr")
    # Some sets give each antenna a window of its own; the filters are nominally the same.
    filters = _wvr_filters(observation.windows[observation.descriptions[descriptions[0]].window])
    blocks = [block for d in descriptions if (block := _read(observation, execution, d, None, average=False))]
    blocks = [block for block in blocks if block.values.shape[1] == len(filters)]
    if blocks:
        time_s, antenna, values, source = (
            np.concatenate([getattr(block, name) for block in blocks])
            for name in ("time_s", "antenna", "values", "source")
        )
        values[np.fmin.reduce(values, axis=1) > LOAD_K] = np.nan
        bands = [Samples(hz, time_s, antenna, values[:, i, None], source) for i, hz in enumerate(filters)]
    where = f"183 GHz radiometers in {_name(observation, descriptions)}"
    return assemble("wvr", where, "K", bands, execution.schedule, WVR_RANGE_K)


def read_sqld(observation: Observation, execution: Execution) -> Power:
    return _read_all(observation, execution, "sqld", "square-law detectors")


def read_autocorr(observation: Observation, execution: Execution) -> Power:
    return _read_all(observation, execution, "autocorr", "autocorrelations")


def read_main_column(observation: Observation, execution: Execution, name: str) -> list[Samples]:
    descriptions = np.unique(execution.runs.description[execution.runs.auto])
    if not len(descriptions):
        raise Absent("a main-table column is read from autocorrelation rows, and there are none")
    return [block for d in descriptions if (block := _read(observation, execution, int(d), name))]


def _wvr_filters(window: Window) -> list[Array]:
    offset, width = np.abs(window.channel_hz - WATER_LINE_HZ), window.width_hz
    distinct = len(np.unique(np.round(offset, -8))) == len(offset)
    if distinct and ((offset > 0.3e9) & (offset < 15e9) & (width < 5e9)).all():
        return wvr_passbands(offset, width)
    log.assume("the radiometer window's frequencies are not credible; ALMA's nominal filters stand in.")
    return wvr_passbands(WVR_OFFSET_HZ, WVR_WIDTH_HZ)


def _read_all(observation: Observation, execution: Execution, carrier: str, what: str) -> Power:
    descriptions = _descriptions(observation, execution, carrier)
    bands = [block for d in descriptions if (block := _read(observation, execution, d, None))]
    return assemble(carrier, f"{what} in {_name(observation, descriptions)}", "counts", bands, execution.schedule)


def _name(observation: Observation, descriptions: list[int]) -> str:
    return "spw " + ",".join(str(w) for w in np.unique(observation.window_of(np.array(descriptions))))


def _descriptions(observation: Observation, execution: Execution, carrier: str) -> list[int]:
    autos = execution.runs[execution.runs.auto]
    found = [
        int(description)
        for description, first in zip(*np.unique(autos.description, return_index=True))
        if _carrier(observation, int(description), int(autos.first[first])) == carrier
    ]
    if not found:
        raise Absent("no such rows")
    return found


def _carrier(observation: Observation, description: int, row: int) -> str:
    """A window with cross-correlations is the correlator's, whatever its name or number of channels."""
    if description in observation.index.dump_s:
        return "autocorr"
    window = observation.windows[observation.descriptions[description].window]
    processor = int(observation.table.read("PROCESSOR_ID", row, 1)[0])
    kind = observation.processors[processor] if 0 <= processor < len(observation.processors) else ""
    channels = len(window.channel_hz)
    if channels == 1:
        return "sqld"
    if channels <= 8 and ("ALMA_RADIOMETER" in kind or "WVR" in window.name.upper()):
        return "wvr"
    if channels == 4 and abs(window.centre_hz - WATER_LINE_HZ) < 8e9:
        log.assume(f"the four-channel window {window.name!r} near 183 GHz is a water-vapour radiometer.")
        return "wvr"
    return "autocorr"


def _read(
    observation: Observation, execution: Execution, description: int, name: str | None, average: bool = True
) -> Samples | None:
    """Values are [row, hand] when averaged over channels, else [row, channel] of the first hand."""
    runs, setup, intents = execution.runs, observation.descriptions[description], observation.intents
    runs = runs[runs.auto & (runs.description == description) & intents.on_sky[intents.index(runs.state)]]
    runs = runs[np.argsort(runs.first)]
    if not len(runs):
        return None
    with observation.table.select(runs.rows()) as table:
        holding = [c for c in ([name] if name else ["FLOAT_DATA", "DATA"]) if table.cell(c, 0) is not None]
        if not holding:
            return None
        antenna, hands = table.read("ANTENNA1"), setup.hands if len(setup.hands) else np.zeros(1, int)
        if average:
            values = _channel_means(table, holding[0], hands, antenna)
        else:
            values = np.concatenate([chunk[..., 0] for _, chunk in _chunks(table, holding[0], hands)])
        values[table.read("FLAG_ROW")] = np.nan
    source = runs.each_row(observation.fields.source[runs.field])
    return Samples(passband(observation.windows[setup.window]), runs.each_row(runs.time_s), antenna, values, source)


def _chunks(table: Table, name: str, hands: Array) -> Iterator[tuple[slice, Array]]:
    """[row, channel, hand], NaN where flagged or not a positive number."""
    step = max(1, CHUNK_VALUES // np.size(table.cell(name, 0)))  # type: ignore[arg-type]
    for start in range(0, table.rows, step):
        values, flag = np.real(table.read(name, start, step)).astype(float), table.read("FLAG", start, step)
        values = values.reshape(len(values), -1, values.shape[-1] if values.ndim > 1 else 1)
        flagged = flag.all(axis=tuple(a for a in (1, 2) if flag.shape[a] != values.shape[a]), keepdims=True)
        values = np.where(flagged | ~((values > 0) & (values < 1e30)), np.nan, values)
        yield slice(start, start + step), values[..., hands] if values.shape[2] > max(hands.max(), 1) else values


def _channel_means(table: Table, name: str, hands: Array, antenna: Array) -> Array:
    """[row, hand]. Channels flagged now and then must not move the mean, so they count by their usual level."""
    means, ragged = [], False
    for _, values in _chunks(table, name, hands):
        good = np.isfinite(values)
        ragged |= bool((good.any(axis=1) != good.all(axis=1)).any())
        means.append(values.mean(axis=1))
    if not ragged:
        return np.concatenate(means)
    level = np.zeros((2, antenna.max() + 1, *values.shape[1:]))
    for rows, values in _chunks(table, name, hands):
        shape = values / robust.mean(values, axis=1, keepdims=True)
        for one in np.unique(antenna[rows]):
            usual = robust.median(shape[antenna[rows] == one], axis=0)
            level[:, one] += np.nan_to_num(usual), np.isfinite(usual)
    spectrum = robust.divide(level[0], level[1])
    return np.concatenate([robust.mean(v / spectrum[antenna[rows]], axis=1) for rows, v in _chunks(table, name, hands)])
