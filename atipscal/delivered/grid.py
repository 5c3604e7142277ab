"""The cross-correlations of one spw, placed by integration and baseline, and ways to read a few of them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..casa.observation import Observation
from ..casa.runs import Runs
from ..casa.visibilities import read_rows
from ..maths import timing
from ..records import Array

# Limits for speed and memory
VALUES_PER_READ = 200_000

# Numerical safeguards
LARGEST_VISIBILITY = 1e15  # its square is still finite in single precision


@dataclass(frozen=True)
class Grid:
    """Some rows of one data description. Antennas are ids, and baselines are ordered as `numpy.triu_indices`."""

    observation: Observation
    description: int
    time_s: Array  # [time], increasing
    integration_s: float
    field: Array  # [time]
    scan: Array  # [time]
    row: Array  # [row], increasing numbers in the main table
    when: Array  # [row], into `time_s`
    one: Array  # [row], ANTENNA1
    two: Array  # [row], ANTENNA2

    @classmethod
    def of(cls, observation: Observation, runs: Runs) -> "Grid":
        """`runs` are cross-correlations of one description, and there are some."""
        runs = runs[np.argsort(runs.first)]
        integration_s = float(np.median(runs.integration_s))
        time_s, when = timing.cluster(runs.time_s, integration_s)
        leading = np.unique(when, return_index=True)[1]
        row = runs.rows()
        with observation.table.view(row) as table:
            one, two = table.read("ANTENNA1").astype(np.int16), table.read("ANTENNA2").astype(np.int16)
        by_time = time_s, integration_s, runs.field[leading], runs.scan[leading]
        return cls(observation, int(runs.description[0]), *by_time, row, runs.each_row(when.astype(np.int32)), one, two)

    @property
    def antennas(self) -> int:
        return len(self.observation.antennas.names)

    @property
    def spw(self) -> int:
        return self.observation.descriptions[self.description].spw

    @property
    def pols(self) -> Array:
        return self.observation.descriptions[self.description].pols

    @property
    def channels(self) -> int:
        return len(self.observation.spws[self.spw].channel_hz)

    def only(self, rows: Array) -> "Grid":
        """The same integrations, with some of the `rows`: a mask, or increasing places."""
        return replace(self, row=self.row[rows], when=self.when[rows], one=self.one[rows], two=self.two[rows])

    def during(self, times: Array) -> "Grid":
        """Only the integrations that `times` [time] marks."""
        kept = self.only(times[self.when])
        place = np.cumsum(times) - 1
        return replace(
            kept, time_s=self.time_s[times], field=self.field[times], scan=self.scan[times], when=place[kept.when]
        )

    def hubs(self) -> Array:
        """The antennas that have rows. First come those whose baselines lie closest together on the disk."""
        if not len(self.row):
            return np.zeros(0, int)
        place = np.tile(np.arange(len(self.row)), 2)
        antenna = np.concatenate([self.one, self.two])
        sample = np.tile(self.when == self.when[0], 2)
        first, last = np.full(self.antennas, len(self.row)), np.full(self.antennas, -1)
        np.minimum.at(first, antenna[sample], place[sample])
        np.maximum.at(last, antenna[sample], place[sample])
        present = np.flatnonzero(np.bincount(antenna, minlength=self.antennas))
        return present[np.argsort(np.abs(last - first)[present], kind="stable")]

    def around(self, hubs: Array) -> "Grid":
        """Only the baselines to these antennas."""
        return self.only(np.isin(self.one, hubs) | np.isin(self.two, hubs))

    def flags(self, channels: range) -> Array:
        """[row, channel, pol], flagged rows included."""
        with self.observation.table.view(self.row) as table:
            flagged_row = table.read("FLAG_ROW")
        return self._read("FLAG", channels) | flagged_row[:, None, None]

    def values(self, column: str, channels: range) -> Array:
        """[row, channel, pol], whatever their flags; zero in place of what is no number."""
        with np.errstate(all="ignore"):
            values = self._read(column, channels).astype(np.complex64)
            return np.where(np.abs(values) < LARGEST_VISIBILITY, values, 0)

    def spectra(self, column: str) -> Array:
        """[row, channel, pol], zero where flagged."""
        every = range(self.channels)
        return np.where(self.flags(every), 0, self.values(column, every))

    def _read(self, column: str, channels: range) -> Array:
        with self.observation.table.view(self.row) as table:
            return table.read_channels(column, channels)[..., self.pols]

    def pieces(self) -> Iterator[tuple[slice, "Grid"]]:
        """The rows, few enough at a time to hold all their channels."""
        step = max(1, VALUES_PER_READ // self.channels)
        for start in range(0, len(self.row), step):
            yield slice(start, start + step), self.only(np.arange(start, min(start + step, len(self.row))))

    def baseline(self) -> Array:
        """[row]: its place among `numpy.triu_indices`."""
        low, high = np.minimum(self.one, self.two).astype(int), np.maximum(self.one, self.two).astype(int)
        return low * self.antennas - low * (low + 1) // 2 + high - low - 1


def weighted_sums(grid: Grid, datacolumn: str, channels: Array) -> tuple[Array, Array]:
    """As gaincal sees a calibrator: weight times visibility over the model, and weight [time, baseline, pol].

    Both are summed over the `channels` [channel] that are True.
    """
    shape = (len(grid.time_s), grid.antennas * (grid.antennas - 1) // 2, len(grid.pols))
    sums, weight = np.zeros(shape, np.complex64), np.zeros(shape, np.float32)
    baseline = grid.baseline()
    for chunk in read_rows(grid.observation, grid.row, datacolumn, grid.pols, channels):
        each_weight = np.broadcast_to(chunk.weight, chunk.values.shape)
        total = (chunk.values * each_weight).sum(axis=1)
        cell = grid.when[chunk.rows], baseline[chunk.rows]
        sums[cell] = np.where((chunk.one > chunk.two)[:, None], total.conj(), total)
        weight[cell] = each_weight.sum(axis=1)
    return sums, weight


def band_means(grid: Grid, column: str) -> tuple[Array, Array]:
    """Plain means over the unflagged channels [time, baseline, pol], zero where there are none.

    Only the baselines that have rows are kept, and their places among all are returned too.
    """
    baselines, place = np.unique(grid.baseline(), return_inverse=True)
    means = np.zeros((len(grid.time_s), len(baselines), len(grid.pols)), np.complex64)
    for rows, piece in grid.pieces():
        spectra = piece.spectra(column)
        mean = spectra.sum(axis=1) / np.maximum(np.count_nonzero(spectra, axis=1), 1)
        means[piece.when, place[rows]] = np.where((piece.one > piece.two)[:, None], mean.conj(), mean)
    return means, baselines
