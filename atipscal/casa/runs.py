"""The main table's rows as runs of alike ones, so that its index stays small."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from ..maths import timing
from ..records import Array


@dataclass(frozen=True)
class Runs:
    """Stretches of adjacent rows that agree in every key. Each array is [run].

    Where auto- and cross-correlations take turns, as when sorted, all of one kind are one run that skips the rest.

    Autocorrelations that follow each other are coarser: a run has one description's rows within an `index.STRETCH_S`,
    is dated by the first of them, and spans any rows of other descriptions that lie in between.
    """

    time_s: Array
    description: Array
    field: Array
    scan: Array
    state: Array
    observation: Array
    auto: Array
    first: Array  # the number of its first row
    stop: Array  # one past its last
    length: Array  # its rows, without those that it skips
    integration_s: Array  # NaN for autocorrelations
    skipped: Array  # of objects: None, or [row] how many rows it has skipped before each of its own

    @classmethod
    def joined(cls, parts: Sequence["Runs"]) -> "Runs":
        return cls(*(np.concatenate([getattr(part, item.name) for part in parts]) for item in fields(cls)))

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, pick: Array | slice) -> "Runs":
        if isinstance(pick, np.ndarray) and pick.dtype == bool:
            pick = np.flatnonzero(pick)  # once, and not for each array
        return Runs(*(getattr(self, item.name)[pick] for item in fields(self)))

    def rows(self) -> Array:
        """Row numbers, run after run."""
        rows_before = np.cumsum(self.length) - self.length
        rows = self.each_row(self.first - rows_before) + np.arange(self.length.sum())
        skipping = np.flatnonzero(self.stop - self.first > self.length)
        for start, skipped in zip(rows_before[skipping].tolist(), self.skipped[skipping]):
            rows[start : start + len(skipped)] += skipped
        return rows

    def each_row(self, per_run: Array) -> Array:
        return np.repeat(per_run, self.length)

    def integrations(self) -> "Integrations":
        """Of cross-correlations. Stamps less than an integration apart count as one, as baselines can disagree."""
        stamps_s, first_run, stamp = np.unique(self.time_s, return_index=True, return_inverse=True)
        if not len(stamps_s):
            return Integrations(stamps_s, stamps_s, stamp)
        length_s = self.integration_s[first_run]
        # On a clock that ticks once an integration, one rule serves whatever their lengths.
        ticks = np.r_[0, np.cumsum(np.diff(stamps_s) / ((length_s[1:] + length_s[:-1]) / 2))]
        number = timing.cluster(ticks, 1.0)[1]
        count = np.bincount(number)
        since_s = np.bincount(number, stamps_s - stamps_s[0]) / count
        return Integrations(stamps_s[0] + since_s, np.bincount(number, length_s) / count, number[stamp])


@dataclass(frozen=True)
class Integrations:
    time_s: Array  # [integration], the middles, increasing
    length_s: Array  # [integration]
    of_run: Array  # [run], the number of its integration
