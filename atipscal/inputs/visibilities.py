"""Cross-correlations, averaged over channels and polarisations once their constant phases are out."""

from collections import deque
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..casa import log
from ..casa.metadata import Description
from ..casa.observation import Observation
from ..casa.runs import Runs
from ..casa.visibilities import MOST_BINS, Chunk, check_column, read_rows
from ..maths import nanstats
from ..maths.stretches import Stretches
from ..prepare import phases
from ..records import Array, Schedule
from .averages import ChannelAverage

# Decision thresholds
ALIKE_INTEGRATIONS = 0.25  # spws are read together if their integration times differ by less than this share
INTERFERENCE_IN_BIN, INTERFERENCE_IN_MEAN = 20.0, 8.0  # times the median amplitude

# Limits for speed and memory
LEARNING_VALUES, LEARNING_INTEGRATIONS = 3_000_000, 128  # held while the constant phases are found
PART_CELLS = 1_000_000  # integrations x baselines, handed on at once


class Cells(NamedTuple):
    """Rows of visibilities."""

    cell: Array  # [row], counting integrations x baselines
    values: Array  # [row, bin, pol]
    weight: Array  # [row, bin or 1, pol]


@dataclass(frozen=True)
class Part:
    """Consecutive integrations of one segment and spw."""

    spw: int
    integrations: slice  # into the reader's `time_s`
    sums: Array  # [time, baseline], weight times visibility
    weight: Array  # [time, baseline]


class Reader:
    """Reads `runs`, at each spw's stride among its `channels`. Baselines run over `antennas`, those observing.

    `time_s`, `integration_s` and `segment` are [integration]. `averages` are read in their descriptions' place.
    """

    def __init__(
        self,
        observation: Observation,
        schedule: Schedule,
        runs: Runs,
        channels: dict[int, Array],
        datacolumn: str,
        strides: dict[int, int] | None = None,
        averages: dict[int, ChannelAverage] | None = None,
    ) -> None:
        check_column(observation, datacolumn)
        self._observation, self._datacolumn = observation, datacolumn
        self._averages = averages or {}
        self._channels = {spw: _strided(mask, (strides or {}).get(spw, 1)) for spw, mask in channels.items()}
        runs = runs[schedule.segment_at(runs.time_s) >= 0]
        self._descriptions = read_together(observation, schedule, runs, channels)
        self._runs = runs[np.isin(runs.description, self._descriptions)]
        integrations = self._runs.integrations()
        self.time_s, self.integration_s = integrations.time_s, integrations.length_s
        self._integration = integrations.of_run
        self.segment = schedule.segment_at(self.time_s)
        self._on_source = schedule.on_source(self.time_s, self.integration_s)
        self._calibrator = schedule.calibrator[self.segment]
        self.spws = list(dict.fromkeys(observation.descriptions[d].spw for d in self._descriptions))
        self.antennas = np.flatnonzero(schedule.observing)
        self._slot = np.cumsum(schedule.observing) - 1  # of each antenna id among `antennas`
        one, two = np.triu_indices(len(self.antennas), 1)
        self._baselines = len(one)
        self._baseline = np.zeros((len(self.antennas),) * 2, int)
        self._baseline[one, two] = self._baseline[two, one] = np.arange(len(one))

    def parts(self, spws: Container[int] | None = None) -> Iterator[Part]:
        """Spw by spw, of all or of the `spws`."""
        spans = self.spans()
        for description in self._descriptions:
            if spws is None or self._observation.descriptions[description].spw in spws:
                yield from self._parts_of(description, spans)

    def spans(self) -> list[slice]:
        """The integrations of each part, the brightest and longest first: the constant phases are learnt there."""
        intents, step = self._observation.intents, max(8, PART_CELLS // self._baselines)
        bandpass = np.bincount(self._integration, intents.bandpass[intents.index(self._runs.state)]) > 0
        spans = [
            slice(start, min(start + step, segment.stop))
            for segment in Stretches.of(self.segment)
            for start in range(segment.start, segment.stop, step)
        ]
        return sorted(
            spans, key=lambda span: (not bandpass[span.start], not self._calibrator[span.start], span.start - span.stop)
        )

    def _parts_of(self, description: int, spans: list[slice]) -> Iterator[Part]:
        read = partial(self._chunks, description)
        spw, every = self._observation.descriptions[description].spw, np.arange(len(self.time_s))
        bandpass: Array | None = None
        for done, span in enumerate(spans):
            log.progress(f"reading calibrator visibilities, spw {spw}, {done / len(spans):.0%}")
            integrations = every[span]
            chunks = read(integrations)
            if bandpass is None or not bandpass.any():
                training = self._to_learn_from(description, integrations)
                held = deque(read(training))  # so that they are not read twice
                if not held:
                    continue
                chunks = chain(_emptied(held), read(integrations[len(training) :], len(training)))
                bandpass = self._learn(held, len(training), None)
            sums, weight, unlearnt = self._average(chunks, len(integrations), bandpass)
            if unlearnt.any():
                training = self._to_learn_from(description, integrations[unlearnt])
                bandpass = self._learn(list(read(training)), len(training), bandpass)
                sums, weight, _ = self._average(read(integrations), len(integrations), bandpass)
            yield Part(spw, span, sums, weight)

    def _to_learn_from(self, description: int, integrations: Array) -> Array:
        channels = len(self._observation.spws[self._observation.descriptions[description].spw].channel_hz)
        values_each = 2 * min(channels, MOST_BINS) * self._baselines
        return integrations[: np.clip(LEARNING_VALUES // values_each, 1, LEARNING_INTEGRATIONS)]

    def _learn(self, chunks: Sequence[Cells], integrations: int, known: Array | None) -> Array:
        """Each antenna's constant phase [antenna, bin, pol], where it is not yet `known`."""
        cell_shape = chunks[0].values.shape[1:]
        sums = np.zeros((integrations * self._baselines, *cell_shape), np.complex64)
        for cell, values, weight in chunks:
            amplitude = np.abs(values)
            sample = amplitude[:: 1 + len(amplitude) // 64]
            typical = np.median(sample[sample > 0]) if sample.any() else amplitude.max()
            weighted = values * np.repeat(weight, values.shape[1] // weight.shape[1], axis=1)
            weighted[amplitude > INTERFERENCE_IN_BIN * typical] = 0
            if values.shape[1] == 1:  # a channel average has several rows in a cell; `add.at` is slow for spectra
                for pol in range(values.shape[2]):
                    np.add.at(sums[:, 0, pol], cell, weighted[:, 0, pol])
            else:
                sums[cell] = weighted
        if known is None:
            known = np.zeros((len(self.antennas), *cell_shape), np.complex64)
        return phases.bandpass(sums.reshape(integrations, -1, *cell_shape), len(self.antennas), known)

    def _average(self, chunks: Iterable[Cells], integrations: int, bandpass: Array) -> tuple[Array, Array, Array]:
        """Sums and weights [time, baseline], and which integrations hold data whose constant phase is unknown."""
        undo, all_learnt = phases.undo(bandpass), bool(bandpass.all())
        sums, total = np.zeros(integrations * self._baselines, complex), np.zeros(integrations * self._baselines)
        unlearnt = np.zeros(integrations, bool)
        for cell, values, weight in chunks:
            turn = undo.take(cell % self._baselines, axis=0)
            if not all_learnt:
                unlearnt[cell[((turn == 0) & (weight > 0)).any(axis=(1, 2))] // self._baselines] = True
                weight = weight * (turn != 0)
            values *= turn
            row_sums, row_weight = _weighted_sums(values, weight)
            np.add.at(sums, cell, row_sums)
            np.add.at(total, cell, row_weight)
        return *_without_outliers(sums.reshape(integrations, -1), total.reshape(integrations, -1)), unlearnt

    def _chunks(self, description: int, integrations: Array, before: int = 0) -> Iterator[Cells]:
        """The cells are counted as if so many integrations came `before` these."""
        setup, average = self._observation.descriptions[description], self._averages.get(description)
        if average is None:
            pick = (self._runs.description == description) & np.isin(self._integration, integrations)
            runs, integration = self._runs[pick], self._integration[pick]
            stored, channels = setup, self._channels[setup.spw]
        else:
            integration = np.searchsorted((self.time_s[1:] + self.time_s[:-1]) / 2, average.runs.time_s)
            pick = np.isin(integration, integrations)
            runs, integration = average.runs[pick], integration[pick]
            stored, channels = self._observation.descriptions[average.description], np.ones(1, bool)
        rows = runs.rows()
        if not len(rows):
            return
        order = np.argsort(rows, kind="stable")
        place = runs.each_row(np.searchsorted(integrations, integration))[order]
        for chunk in read_rows(self._observation, rows[order], self._datacolumn, stored.pols, channels):
            one, two = self._slot[chunk.one], self._slot[chunk.two]
            if (swapped := one > two).any():
                chunk.values[swapped] = chunk.values[swapped].conj()
            when = integrations[place[chunk.rows]]
            self._blank(chunk, setup, when)
            if average is not None:
                _zero(chunk, ~average.usable_rows(self.time_s[when], chunk.one, chunk.two))
            cell = (before + place[chunk.rows]) * self._baselines + self._baseline[one, two]
            yield Cells(cell, chunk.values, chunk.weight)

    def _blank(self, chunk: Chunk, setup: Description, integration: Array) -> None:
        """In place, what is off source or has an online flag. `integration` is [row]."""
        if not self._on_source[integration.min() : integration.max() + 1, self.antennas].all():
            off_source = ~(self._on_source[integration, chunk.one] & self._on_source[integration, chunk.two])
            chunk.values[off_source], chunk.weight[off_source] = 0, 0
        if (flags := self._observation.online_flags).in_spw(setup.spw):
            receptors = setup.receptors[: chunk.values.shape[2]]
            for antenna in (chunk.one, chunk.two):
                flagged = flags.flagged(
                    setup.spw, receptors, antenna, self.time_s[integration], self.integration_s[integration]
                )
                _zero(chunk, flagged)


def _weighted_sums(values: Array, weight: Array) -> tuple[Array, Array]:
    """[row]: sum(weight values) and sum(weight) over the bins and polarisations of `Cells`.

    Each sum is a matrix product, as numpy's `sum` is slow over such short axes.
    """
    rows, bins, pols = values.shape
    if weight.shape[1] < bins:
        values = values.reshape(rows, -1) @ np.tile(np.eye(pols, dtype=values.dtype), (bins, 1))
    values, weight = values.reshape(rows, -1), weight.reshape(rows, -1)
    ones = np.ones(weight.shape[1], np.float32)
    return ((values * weight) @ ones).astype(complex), (weight @ ones).astype(float) * (bins * pols // len(ones))


def _zero(chunk: Chunk, flagged: Array) -> None:
    """In place, where `flagged` [row, pol]."""
    if flagged.any():
        np.copyto(chunk.values, 0, where=flagged[:, None])
        np.copyto(chunk.weight, 0, where=flagged[:, None])


def _strided(channels: Array, stride: int) -> Array:
    """A mask with one in `stride` of these."""
    return channels & ((np.cumsum(channels) - 1) % stride == 0)


def _emptied(held: deque[Cells]) -> Iterator[Cells]:
    """Its items, each freed once it is used."""
    while held:
        yield held.popleft()


def _without_outliers(sums: Array, weight: Array) -> tuple[Array, Array]:
    """Both [time, baseline], without unflagged zeros and interference."""
    amplitude = nanstats.divide(np.abs(sums), weight)
    typical = np.fmax(nanstats.median(amplitude, axis=0), nanstats.median(amplitude))
    sound = (amplitude > 0) & (amplitude < INTERFERENCE_IN_MEAN * typical)
    return np.where(sound, sums, 0), np.where(sound, weight, 0)


def by_richness(observation: Observation, runs: Runs, channels: dict[int, Array]) -> list[int]:
    """The selected data descriptions of `runs`, the widest first."""

    def bandwidth(description: int) -> tuple[bool, float]:
        spw = observation.descriptions[description].spw
        width_hz = observation.spws[spw].width_hz[channels[spw]]
        return len(width_hz) > 1, float(width_hz.sum())  # a one-channel spw is often another's average

    setups = observation.descriptions
    usable = [int(d) for d in np.unique(runs.description) if setups[d].spw in channels and len(setups[d].pols)]
    return sorted(usable, key=bandwidth, reverse=True)


def first_in_each_segment(schedule: Schedule, runs: Runs, ranked: list[int]) -> Runs:
    """Of each segment's `runs`, those of the first of the `ranked` descriptions that it has."""
    rank = np.full(max(runs.description.max(initial=0), *ranked) + 1, len(ranked))
    rank[ranked] = np.arange(len(ranked))
    segment, best = schedule.segment_at(runs.time_s), np.full(len(schedule.start_s), len(ranked) - 1)
    np.minimum.at(best, segment, rank[runs.description])
    return runs[rank[runs.description] == best[segment]]


def read_together(observation: Observation, schedule: Schedule, runs: Runs, channels: dict[int, Array]) -> list[int]:
    """The selected descriptions, the widest first, that integrate about as long as the widest does meanwhile."""
    ranked = by_richness(observation, runs, channels)
    if not ranked:
        return []
    widest = first_in_each_segment(schedule, runs, ranked)
    nearest = np.searchsorted((widest.time_s[1:] + widest.time_s[:-1]) / 2, runs.time_s)
    alike = np.abs(runs.integration_s / widest.integration_s[nearest] - 1) < ALIKE_INTEGRATIONS
    return [description for description in ranked if alike[runs.description == description].mean() >= 0.5]
