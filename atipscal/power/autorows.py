"""Read the main table's autocorrelation rows in bounded pieces, with their flags applied."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from math import prod

import numpy as np

from ..casa import log
from ..casa.executions import Execution
from ..casa.index import STRETCH_S
from ..casa.observation import Observation
from ..casa.tables import Table
from ..maths import nanstats
from ..maths.stretches import Stretches
from ..records import Array
from .assemble import HIGHEST
from .spool import Samples

# Limits for speed and memory
PIECE_ROWS, PIECE_VALUES = 30_000, 120_000  # read at once

Reduce = Callable[[Array, Array], Array]  # from spectra [row, channel, pol] and antennas [row] to values [row, ...]


class AutoRows:
    """One description's rows on the sky, in the `column` or else in FLOAT_DATA or DATA. What is flagged is NaN."""

    def __init__(self, observation: Observation, execution: Execution, description: int, column: str | None) -> None:
        self._observation, self._description = observation, description
        self._setup = observation.descriptions[description]
        self._columns = [column] if column else ["FLOAT_DATA", "DATA"]
        runs, intents = execution.runs, observation.intents
        self._runs = runs[runs.auto & (runs.description == description) & intents.on_sky[intents.index(runs.state)]]

    def spectra(self) -> Iterator[Samples]:
        """With values [row, channel, pol]."""
        return self._pieces(lambda spectra, _antenna: spectra)

    def channel_means(self) -> Iterator[Samples]:
        """With values [row, pol]."""
        return self._pieces(self._channel_mean)

    def _pieces(self, reduce: Reduce) -> Iterator[Samples]:
        """Some whole stretches of the clock at a time, so that a quick detector can be averaged in each."""
        runs = self._runs
        ticks = Stretches.of(runs.time_s // STRETCH_S)
        rows_before = np.cumsum(runs.length) - runs.length
        for piece in Stretches.of(ticks.per_sample(rows_before[ticks.first] // PIECE_ROWS)):
            log.progress(f"reading power in spw {self._setup.spw}, {piece.start / len(runs):.0%}")
            some = runs[piece.start + np.argsort(runs.first[piece])]
            source = some.each_row(self._observation.fields.source[some.field])
            with self._observation.table.view(some.rows()) as spanned:
                wanted = spanned.read("DATA_DESC_ID") == self._description
                with spanned.view(np.flatnonzero(wanted)) as table:
                    filled = [column for column in self._columns if table.cell_shape(column, 0) is not None]
                    if filled:
                        yield replace(self._samples(table, filled[0], reduce), source=source[wanted])

    def _samples(self, table: Table, column: str, reduce: Reduce) -> Samples:
        time_s, antenna, flags = table.read("TIME"), table.read("ANTENNA1"), self._observation.online_flags
        pols = self._setup.pols if len(self._setup.pols) else np.zeros(1, int)
        reduced = []
        for part in table.parts(1 + PIECE_VALUES // prod(table.cell_shape(column, 0) or ())):
            rows = slice(part.first - table.first, part.first - table.first + part.rows)
            spectra = _spectra(part, column, pols)
            if flags.in_spw(self._setup.spw):
                receptors = np.resize(self._setup.receptors, spectra.shape[2]).astype(int)
                flagged = flags.flagged(self._setup.spw, receptors, antenna[rows], time_s[rows], part.read("INTERVAL"))
                np.copyto(spectra, np.nan, where=flagged[:, None])
            reduced.append(reduce(spectra, antenna[rows]))
        return Samples(time_s, antenna, np.concatenate(reduced))

    def _channel_mean(self, spectra: Array, antenna: Array) -> Array:
        """Channels that are flagged now and then must not move the mean, so each counts by its typical level."""
        if spectra.shape[1] == 1:
            return spectra[:, 0]
        mean = spectra.mean(axis=1)
        partly_flagged = np.flatnonzero(np.isnan(mean).any(axis=1))
        if np.isfinite(spectra[partly_flagged]).any():
            spectra, typical = spectra[partly_flagged], self._typical_spectrum[antenna[partly_flagged]]
            good = np.isfinite(spectra + typical)
            mean[partly_flagged] = nanstats.divide(spectra.sum(axis=1, where=good), typical.sum(axis=1, where=good))
        return mean

    @cached_property
    def _typical_spectrum(self) -> Array:
        """[antenna, channel, pol], with a mean of one over the channels that are ever good."""
        sums: list[Array] = []  # the total of the pieces' median spectra, and their count

        def add(spectra: Array, antenna: Array) -> Array:
            if not sums:
                sums.extend(np.zeros((2, len(self._observation.antennas.names), *spectra.shape[1:])))
            shapes = spectra / nanstats.mean(spectra, axis=1, keepdims=True)
            for one in np.unique(antenna):
                median = nanstats.median(shapes[antenna == one], axis=0)
                sums[0][one] += np.nan_to_num(median)
                sums[1][one] += np.isfinite(median)
            return antenna

        for _ in self._pieces(add):
            pass
        spectrum = nanstats.divide(sums[0], sums[1])
        return spectrum / nanstats.mean(spectrum, axis=1, keepdims=True)


def _spectra(table: Table, column: str, pols: Array) -> Array:
    """[row, channel, pol], NaN where flagged or not a positive number."""
    values, flag = np.array(np.real(table.read(column)), float), table.read("FLAG")
    values = values.reshape(len(values), -1, values.shape[-1] if values.ndim > 1 else 1)
    if flag.any():
        unlike_axes = tuple(axis for axis in (1, 2) if flag.shape[axis] != values.shape[axis])
        np.copyto(values, np.nan, where=flag.all(axis=unlike_axes, keepdims=True))
    values[table.read("FLAG_ROW")] = np.nan
    values[(values <= 0) | (values >= HIGHEST)] = np.nan
    has_cross_hands = values.shape[2] > max(pols.max(), 1) and len(pols) < values.shape[2]
    return values[..., pols] if has_cross_hands else values
