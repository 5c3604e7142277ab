"""Read cross-correlations in bounded chunks, averaged over channels and hands once their constant phases are out."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..errors import AtipscalError
from ..records import Array, Phases, Schedule
from ..solve import phases, robust, timing
from . import log
from .index import Runs
from .observation import Observation
from .tables import Table, subtable

CHUNK_VALUES = 500_000  # read at once
LEARNING_VALUES = 3_000_000  # held while the constant phases are found
PART_CELLS = 1_000_000  # dumps x baselines, handed on at once
MOST_BINS = 64  # enough for a delay of some 16 turns across the window
DATA_COLUMNS = {"data": "DATA", "corrected": "CORRECTED_DATA"}


@dataclass(frozen=True)
class Part:
    """Consecutive dumps of one segment and window."""

    window: int
    dumps: slice  # into the reader's `time_s`
    sums: Array  # [time, baseline], weight times visibility
    weight: Array  # [time, baseline]


class Reader:
    """Reads `runs`. Baselines run over `antennas`, the ids of those observing."""

    def __init__(
        self, observation: Observation, schedule: Schedule, runs: Runs, channels: dict[int, Array], datacolumn: str
    ) -> None:
        self._observation, self._channels, self._column = observation, channels, DATA_COLUMNS[datacolumn]
        check_column(observation, datacolumn)
        if "MODEL_DATA" not in observation.table.columns and _has_virtual_model(observation.table):
            log.assume("the calibrators are points. A virtual model is not read; make it with usescratch=True.")
        self._descriptions = _richest(observation, runs, channels)
        self._runs = runs[np.isin(runs.description, self._descriptions)]
        self.dump_s = observation.index.dump_s[self._descriptions[0]] if self._descriptions else 1.0
        self.time_s, self._dump = timing.cluster(self._runs.time_s, self.dump_s)
        self.segment = schedule.segment_at(self.time_s)
        self._calibrator = schedule.calibrator[self.segment]
        self.windows = list(dict.fromkeys(observation.descriptions[d].window for d in self._descriptions))
        self.antennas = np.flatnonzero(schedule.observing)
        self._slot = np.cumsum(schedule.observing) - 1
        one, two = np.triu_indices(len(self.antennas), 1)
        self._baselines = len(one)
        self._baseline = np.zeros((len(self.antennas),) * 2, int)
        self._baseline[one, two] = self._baseline[two, one] = np.arange(len(one))

    def parts(self) -> Iterator[Part]:
        """Window by window, the brightest scans first: the constant phases are learnt there."""
        intents, step = self._observation.intents, max(8, PART_CELLS // self._baselines)
        bright = np.bincount(self._dump, intents.bandpass[intents.index(self._runs.state)]) > 0
        spans = [slice(i, min(i + step, b)) for a, b in zip(*timing.bounds(self.segment)) for i in range(a, b, step)]
        spans.sort(key=lambda span: (not bright[span.start], not self._calibrator[span.start], span.start - span.stop))
        for description in self._descriptions:
            window, shape = self._observation.descriptions[description].window, None
            log.progress(f"reading calibrator visibilities, window {window}")
            for span in spans:
                dumps = np.arange(span.start, span.stop)
                if shape is None or not shape.any():
                    shape = self._learn(description, dumps, None)
                if shape is None:
                    continue
                sums, weight, unlearnt = self._average(description, dumps, shape)
                if unlearnt.any():
                    shape = self._learn(description, dumps[unlearnt], shape)
                    sums, weight, _ = self._average(description, dumps, shape)
                yield Part(window, span, sums, weight)

    def _learn(self, description: int, dumps: Array, known: Array | None) -> Array:
        bins = min(
            len(self._observation.windows[self._observation.descriptions[description].window].channel_hz), MOST_BINS
        )
        dumps = dumps[: np.clip(LEARNING_VALUES // (2 * bins * self._baselines), 1, 128)]
        dense = None
        for cell, values, weight in self._chunks(description, dumps):
            if dense is None:
                dense = np.zeros((len(dumps) * self._baselines, *values.shape[1:]), np.complex64)
            size = np.abs(values)
            sample = size[:: 1 + len(size) // 256]
            usual = np.median(sample[sample > 0]) if sample.any() else size.max()
            dense[cell] = np.where(size <= 20 * usual, values, 0) * weight
        if dense is None:
            return known  # type: ignore[return-value]
        if known is None:
            known = np.zeros((len(self.antennas), *dense.shape[1:]), np.complex64)
        return phases.bandpass(dense.reshape(len(dumps), -1, *dense.shape[1:]), len(self.antennas), known)

    def _average(self, description: int, dumps: Array, shape: Array) -> tuple[Array, Array, Array]:
        """Sums and weights [time, baseline], and which dumps hold data whose constant phase is unknown."""
        undo = np.ascontiguousarray(np.moveaxis(phases.on_baselines(np.moveaxis(shape, 0, -1)), -1, 0).conj())
        size, complete = len(dumps) * self._baselines, bool(shape.all())
        sums, total, unlearnt = np.zeros(size, complex), np.zeros(size), np.zeros(len(dumps), bool)
        for cell, values, weight in self._chunks(description, dumps):
            turn = undo[cell % self._baselines]
            if not complete:
                unlearnt[cell[((turn == 0) & (weight > 0)).any(axis=(1, 2))] // self._baselines] = True
                weight = weight * (turn != 0)
            values *= turn
            np.add.at(total, cell, weight.sum(axis=(1, 2)) * (values.shape[1] // weight.shape[1]))
            if weight.shape[1] == 1:
                values = np.ones((1, values.shape[1]), np.complex64) @ values
            np.add.at(sums, cell, (values * weight).sum(axis=(1, 2)))
        return *_sane(sums.reshape(len(dumps), -1), total.reshape(len(dumps), -1)), unlearnt

    def _chunks(self, description: int, dumps: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Each row's cell (dump x baseline), visibilities [row, bin, hand], and weights [row, bin or 1, hand]."""
        pick = (self._runs.description == description) & np.isin(self._dump, dumps)
        runs, setup = self._runs[pick], self._observation.descriptions[description]
        rows = runs.rows()
        if not len(rows):
            return
        order = np.argsort(rows, kind="stable")
        dump = runs.each_row(np.searchsorted(dumps, self._dump[pick]))[order]
        with self._observation.table.select(rows[order]) as table:
            first = table.cell(self._column, 0)
            if first is None:
                return
            one, two = self._slot[table.read("ANTENNA1")], self._slot[table.read("ANTENNA2")]
            cell, swapped = dump * self._baselines + self._baseline[one, two], one > two
            row_weight = _row_weights(table, len(first.T))
            step = max(1, CHUNK_VALUES // first.size)
            for start in range(0, table.rows, step):
                here = slice(start, start + step)
                values, weight = _read(table, self._column, here, row_weight[here], setup.hands)
                values, weight = _bin(values, weight, self._channels[setup.window])
                if swapped[here].any():
                    values[swapped[here]] = values[swapped[here]].conj()
                yield cell[here], values, weight


def _sane(sums: Array, weight: Array) -> tuple[Array, Array]:
    """Both [time, baseline], without unflagged zeros and interference."""
    size = robust.divide(np.abs(sums), weight)
    sane = (size > 0) & (size < 8 * np.fmax(robust.median(size, axis=0), robust.median(size)))
    return np.where(sane, sums, 0), np.where(sane, weight, 0)


def check_column(observation: Observation, datacolumn: str) -> None:
    if DATA_COLUMNS[datacolumn] not in observation.table.columns:
        raise AtipscalError(f"datacolumn={datacolumn!r}: {observation.path} has no {DATA_COLUMNS[datacolumn]} column.")


def _has_virtual_model(ms: Table) -> bool:
    with subtable(ms, "SOURCE") as sources:
        keywords = [*ms.tool.keywordnames(), *(sources.tool.keywordnames() if sources else [])]
    return any(keyword.startswith("definedmodel_field") for keyword in keywords)


def _richest(observation: Observation, runs: Runs, channels: dict[int, Array]) -> list[int]:
    """The widest data description, then the others that share its dump time."""

    def bandwidth(description: int) -> tuple[bool, float]:
        window = observation.descriptions[description].window
        width = observation.windows[window].width_hz[channels[window]]
        return len(width) > 1, float(width.sum())  # a one-channel window is often another's average

    setups, dump_s = observation.descriptions, observation.index.dump_s
    usable = [int(d) for d in np.unique(runs.description) if setups[d].window in channels and len(setups[d].hands)]
    usable.sort(key=bandwidth, reverse=True)
    return [d for d in usable if abs(dump_s[d] / dump_s[usable[0]] - 1) < 0.25]


def _row_weights(table: Table, products: int) -> Array:
    """[row, product], zero in flagged rows."""
    weight = np.ones((table.rows, products)) if table.cell("WEIGHT", 0) is None else table.read("WEIGHT")
    weight = np.where(np.isfinite(weight) & (weight > 0), weight, 0)
    if not weight.any():
        log.assume("some calibrator scans have no positive weight; their data count equally.")
        weight = np.ones_like(weight)
    return (weight * ~table.read("FLAG_ROW")[:, None]).astype(np.float32)


def _read(table: Table, name: str, rows: slice, row_weight: Array, hands: Array) -> tuple[Array, Array]:
    """Visibilities over the model [row, channel, hand], and weights [row, channel or 1, hand]."""

    def read(column: str) -> Array:
        values = table.read(column, rows.start, len(row_weight))
        return values if values.shape[-1] == len(hands) else values[..., hands[hands < values.shape[-1]]]

    def holds(column: str) -> bool:
        cell = table.cell(column, rows.start)
        return cell is not None and cell.size > 0

    with np.errstate(all="ignore"):  # anything may lie beneath a flag
        values, bad = read(name).astype(np.complex64), read("FLAG")
        weight = row_weight[:, None, hands[hands < row_weight.shape[-1]]]
        if holds("WEIGHT_SPECTRUM") and (spectrum := read("WEIGHT_SPECTRUM")).any():
            weight = np.where((spectrum > 0) & np.isfinite(spectrum) & (weight > 0), spectrum, 0).astype(np.float32)
        if holds("MODEL_DATA") and (model := read("MODEL_DATA").astype(np.complex64)).any():
            values, weight = values / model, weight * np.abs(model) ** 2
        parts = values.view(np.float32) if values.flags.c_contiguous else np.abs(values)
        if not -1e15 < parts.min() <= parts.max() < 1e15:
            bad = bad | ~(np.abs(values) < 1e15)
        if bad.any():
            values, weight = np.where(bad, 0, values), np.where(bad, 0, weight)
    return values, weight


def _bin(values: Array, weight: Array, chosen: Array) -> tuple[Array, Array]:
    if len(chosen) == values.shape[1] and not chosen.all():
        values, weight = values[:, chosen], weight[:, chosen] if weight.shape[1] > 1 else weight
    count = -(-values.shape[1] // MOST_BINS)
    if count == 1:
        return values, weight
    total = phases.add_up(np.broadcast_to(weight, values.shape), count, axis=1)
    return robust.divide(phases.add_up(values * weight, count, axis=1), total, 0), total


def solve_calibrator(reader: Reader, antennas: int) -> Phases | None:
    """Antenna phases at every dump, or every few where the source is faint. `antennas` counts the whole table."""
    count: dict[int, int] = {}
    solved: dict[int, tuple[Array, Array, Array, Array]] = {}
    for part in reader.parts():
        if not part.weight.any():
            continue
        start, present = part.dumps.start, len(reader.antennas)
        if start not in count:
            count[start] = phases.dumps_to_average(part.sums, part.weight, present)
            dumps = phases.add_up(np.ones(len(part.sums)), count[start])
            since = phases.add_up(reader.time_s[part.dumps] - reader.time_s[start], count[start]) / dumps
            blank = np.full((len(reader.windows), len(dumps), antennas), np.nan, np.float32)
            solved[start] = reader.time_s[start] + since, dumps * reader.dump_s, blank, blank.copy()
        sums, weight = (phases.add_up(values, count[start]) for values in (part.sums, part.weight))
        phase, variance = phases.solve_with_errors(sums, weight, present)
        window = reader.windows.index(part.window)
        solved[start][2][window][:, reader.antennas] = phase
        solved[start][3][window][:, reader.antennas] = variance
    if not any(np.isfinite(phase).any() for _, _, phase, _ in solved.values()):
        return None
    if max(count.values()) > 1:
        log.info(f"The calibrator is faint: up to {max(count.values())} dumps go into one solution.")
    time_s, width_s, all_phases, variances = zip(*(solved[start] for start in sorted(solved)))
    return Phases(
        np.concatenate(time_s),
        np.concatenate(width_s),
        np.array(reader.windows),
        np.concatenate(all_phases, axis=1),
        np.concatenate(variances, axis=1),
    )
