"""The cross-correlations of one spw, placed by integration and baseline: choose some of them, and read those."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..casa.metadata import SpectralWindow
from ..casa.observation import Observation
from ..casa.runs import Runs
from ..casa.visibilities import DATA_COLUMNS, LARGEST_VALUE, read_rows
from ..prepare.visibilities import Visibilities
from ..records import Array

# Limits for speed and memory
VALUES_PER_READ = 200_000
SAMPLED_ROWS = 400  # whose flags show the clearest channel


@dataclass(frozen=True)
class Rows:
    """Some rows of one data description."""

    observation: Observation
    description: int
    pols: Array  # [pol], the places among its correlations of the parallel hands that are read
    antennas: int  # how many ids `one` and `two` count through
    time_s: Array  # [time], increasing
    integration_s: Array  # [time]
    field: Array  # [time]
    scan: Array  # [time]
    row: Array  # [row], increasing numbers in the main table
    when: Array  # [row], into `time_s`
    one: Array  # [row], ANTENNA1
    two: Array  # [row], ANTENNA2

    @classmethod
    def of(cls, observation: Observation, runs: Runs) -> "Rows":
        """`runs` are cross-correlations of one description, and there are some."""
        runs = runs[np.argsort(runs.first)]
        description, integrations, row = int(runs.description[0]), runs.integrations(), runs.rows()
        leading = np.unique(integrations.of_run, return_index=True)[1]
        with observation.table.view(row) as table:
            one, two = table.read("ANTENNA1").astype(np.int16), table.read("ANTENNA2").astype(np.int16)
        return cls(
            observation=observation,
            description=description,
            pols=observation.descriptions[description].pols,
            antennas=len(observation.antennas.names),
            time_s=integrations.time_s,
            integration_s=integrations.length_s,
            field=runs.field[leading],
            scan=runs.scan[leading],
            row=row,
            when=runs.each_row(integrations.of_run.astype(np.int32)),
            one=one,
            two=two,
        )

    def __len__(self) -> int:
        return len(self.row)

    @property
    def spw(self) -> int:
        return self.observation.descriptions[self.description].spw

    @property
    def window(self) -> SpectralWindow:
        return self.observation.spws[self.spw]

    @property
    def channels(self) -> int:
        return len(self.window.channel_hz)

    @property
    def baseline(self) -> Array:
        """[row]: its place among `numpy.triu_indices`."""
        low, high = np.minimum(self.one, self.two).astype(int), np.maximum(self.one, self.two).astype(int)
        return low * self.antennas - low * (low + 1) // 2 + high - low - 1

    # Choosing

    def only(self, rows: Array | slice) -> "Rows":
        """The same integrations, with some of the `rows`: a mask, a slice or increasing places."""
        if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():
            return self  # a long track has millions of rows
        return replace(self, row=self.row[rows], when=self.when[rows], one=self.one[rows], two=self.two[rows])

    def during(self, times: Array) -> "Rows":
        """Only the integrations that `times` [time] marks."""
        kept = self.only(times[self.when])
        by_time = {name: getattr(self, name)[times] for name in ("time_s", "integration_s", "field", "scan")}
        return replace(kept, when=(np.cumsum(times, dtype=np.int32) - 1)[kept.when], **by_time)

    def on_baselines_of(self, other: "Rows") -> "Rows":
        """Only the baselines that `other` has."""
        wanted = np.zeros((self.antennas, self.antennas), bool)
        wanted[other.one, other.two] = wanted[other.two, other.one] = True
        return self.only(wanted[self.one, self.two])

    def around(self, references: Array) -> "Rows":
        """Only the baselines to these antennas."""
        is_reference = np.isin(np.arange(self.antennas), references)
        return self.only(is_reference[self.one] | is_reference[self.two])

    def find(self, when: Array, baseline: Array) -> Array:
        """The place among the rows of each pair of an integration and a baseline, or -1."""
        if not len(self):
            return np.full(len(when), -1)
        keys, wanted = (
            t.astype(np.int64) * self.antennas**2 + b for t, b in ((self.when, self.baseline), (when, baseline))
        )
        order = np.argsort(keys, kind="stable")
        place = order[np.searchsorted(keys[order], wanted).clip(max=len(self) - 1)]
        return np.where(keys[place] == wanted, place, -1)

    def reference_antennas(self) -> Array:
        """The antennas that have rows. First come those whose baselines lie closest together on the disk."""
        if not len(self):
            return np.zeros(0, int)
        first_integration = np.flatnonzero(self.when == self.when[0])
        first, last = np.full(self.antennas, len(self)), np.full(self.antennas, -1)
        for antenna in (self.one[first_integration], self.two[first_integration]):
            np.minimum.at(first, antenna, first_integration)
            np.maximum.at(last, antenna, first_integration)
        present = np.zeros(self.antennas, bool)
        present[self.one] = present[self.two] = True
        return np.flatnonzero(present)[np.argsort(np.abs(last - first)[present], kind="stable")]

    def reaching_every_antenna(self, channel: int, baselines: int) -> tuple["Rows", Array]:
        """Few rows that give each antenna so many unflagged `baselines` in a channel, at each time where it has them.

        They are those of a few reference antennas. Also returns which of their values [row, pol] are unflagged.
        """
        count = np.zeros((len(self.time_s), self.antennas, len(self.pols)), np.int16)
        unflagged = np.zeros((len(self), len(self.pols)), bool)
        untried: Array = np.arange(len(self))
        for tried, reference in enumerate(self.reference_antennas(), 1):
            touches = (self.one[untried] == reference) | (self.two[untried] == reference)
            places, untried = untried[touches], untried[~touches]
            if len(places):
                some = self.only(places)
                unflagged[places] = ~some.flags(range(channel, channel + 1))[:, 0]
                np.add.at(count, (some.when, some.one), unflagged[places])
                np.add.at(count, (some.when, some.two), unflagged[places])
            if tried >= baselines:
                lacking, when = count.min(axis=2) < baselines, self.when[untried]
                untried = untried[lacking[when, self.one[untried]] | lacking[when, self.two[untried]]]
            if not len(untried):
                break
        chosen = np.flatnonzero(unflagged.any(axis=1))
        return self.only(chosen), unflagged[chosen]

    def clearest_channel(self, allowed: Array | None = None) -> int:
        """The one that a sample shows unflagged for the most antennas, then in the most rows, then the most central.

        `allowed` is a mask [channel].
        """
        sample = self.only(np.sort(np.random.default_rng(0).choice(len(self), min(SAMPLED_ROWS, len(self)), False)))
        unflagged = (~sample.flags(range(self.channels))).sum(axis=2, dtype=np.float32)  # [row, channel]
        antenna = np.arange(self.antennas)[:, None]
        by_antenna = ((sample.one == antenna) | (sample.two == antenna)).astype(np.float32) @ unflagged
        allowed = np.ones(self.channels, bool) if allowed is None else allowed
        off_centre = np.abs(np.arange(self.channels) - np.flatnonzero(allowed).mean())
        return int(
            np.lexsort((off_centre, -by_antenna.sum(axis=0), -np.count_nonzero(by_antenna, axis=0), ~allowed))[0]
        )

    def pieces(self, channels: int) -> Iterator[tuple[slice, "Rows"]]:
        """The rows in equal parts, small enough to hold so many channels of each."""
        count = max(-(-len(self) * channels // VALUES_PER_READ), 1)
        step = max(-(-len(self) // count), 1)
        for start in range(0, len(self), step):
            yield slice(start, start + step), self.only(slice(start, start + step))

    # Reading

    @property
    def _spread(self) -> int:
        """How many rows their integrations have, for each of these."""
        integrations = 1 + int(np.count_nonzero(np.diff(self.when)))
        return max(integrations * self.antennas * (self.antennas - 1) // 2 // max(len(self), 1), 1)

    def column(self, name: str) -> Array:
        with self.observation.table.view(self.row) as table:
            return table.read(name)

    def weights(self) -> Array:
        """[row, pol]. The median stands in for any that is missing or not positive."""
        with self.observation.table.view(self.row) as table:
            stored = table.read_regular("WEIGHT")
        if stored is None or not (usable := np.isfinite(stored) & (stored > 0)).any():
            return np.ones((len(self), len(self.pols)))
        return np.where(usable, stored, np.median(stored[usable]))[:, self.pols]

    def flags(self, channels: range) -> Array:
        """[row, channel, pol], flagged rows included."""
        with self.observation.table.view(self.row) as table:
            flags = table.read_channels("FLAG", channels, spread=self._spread)
            return flags[..., self.pols] | table.read("FLAG_ROW")[:, None, None]

    def correlations(self, datacolumn: str, channels: range) -> Array:
        """[row, channel, correlation], the cross-hands too, whatever their flags; zero for what is no number."""
        with self.observation.table.view(self.row) as table, np.errstate(all="ignore"):
            values = table.read_channels(DATA_COLUMNS[datacolumn], channels, spread=self._spread).astype(np.complex64)
            return np.where(np.abs(values) < LARGEST_VALUE, values, 0)

    def spectra(self, datacolumn: str, channels: range) -> Array:
        """[row, channel, pol], zero where flagged, and conjugated where ANTENNA1 is the higher."""
        values = np.where(self.flags(channels), 0, self.correlations(datacolumn, channels)[..., self.pols])
        return np.where((self.one > self.two)[:, None, None], values.conj(), values)

    def visibilities(self, datacolumn: str, channels: Array, bandpass: Array | None = None) -> Visibilities:
        """As gaincal sees them: over the model, and weighted. They are summed over the mask `channels`.

        `bandpass` [antenna, channel, pol] has unit gains that are taken out first.
        """
        baselines, place = np.unique(self.baseline, return_inverse=True)
        shape = (len(self.time_s), len(baselines), len(self.pols))
        sums, weight = np.zeros(shape, np.complex64), np.zeros(shape, np.float32)
        bandpass = None if bandpass is None else bandpass[:, channels]
        for chunk in read_rows(self.observation, self.row, datacolumn, self.pols, channels, binned=False):
            one, two, values, each_weight = self.one[chunk.rows], self.two[chunk.rows], chunk.values, chunk.weight
            if bandpass is not None:
                values = values * bandpass[one].conj() * bandpass[two]
                each_weight = each_weight * (values != 0)
            if each_weight.shape[1] == 1:
                total, total_weight = _over_channels(values) * each_weight[:, 0], values.shape[1] * each_weight[:, 0]
            else:
                total, total_weight = _over_channels(values * each_weight), _over_channels(each_weight)
            cell = self.when[chunk.rows], place[chunk.rows]
            sums[cell] = np.where((one > two)[:, None], total.conj(), total)
            weight[cell] = total_weight
        return Visibilities(self.time_s, self.antennas, baselines, sums, np.where(sums != 0, weight, 0))


def _over_channels(values: Array) -> Array:
    """Sums [row, pol] of `values` [row, channel, pol], as a matrix product: `sum` is slow over a middle axis."""
    rows, channels, pols = values.shape
    return values.reshape(rows, -1) @ np.tile(np.eye(pols, dtype=values.dtype), (channels, 1))
