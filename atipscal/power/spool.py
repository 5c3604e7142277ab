"""Sort rows of power by spw as they are read, without holding them in memory.

A table may keep its rows in any order, and picking one spw's from among the others' takes CASA almost as long as
reading them all. So it is read once, straight through, and the rows wait in a scratch file.
"""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO

import numpy as np

from ..errors import AtipscalError
from ..maths.stretches import Stretches
from ..records import Array, Schedule

# Limits for speed and memory
HELD_BYTES = 2**23  # a small set needs no file
BATCH_ROWS = 200_000  # handed back at once
MARGIN_S = 130.0  # power this far outside the visibilities can still matter, once a lag is taken out


@dataclass(frozen=True)
class Samples:
    """Rows of power."""

    time_s: Array  # [row]
    antenna: Array  # [row]
    values: Array  # [row, column], usually one for each polarisation; NaN where flagged
    source: Array | None = None  # [row]

    def __getitem__(self, pick: Array | slice) -> "Samples":
        source = None if self.source is None else self.source[pick]
        return Samples(self.time_s[pick], self.antenna[pick], self.values[pick], source)


@dataclass
class _Filed:
    layout: np.dtype
    pieces: list[tuple[int, int]] = field(default_factory=list)  # where each begins in the file, and its rows
    lowest: float = np.nan
    highest: float = np.nan


def during(schedule: Schedule, time_s: Array) -> Array:
    return (time_s > schedule.start_s[0] - MARGIN_S) & (time_s < schedule.end_s[-1] + MARGIN_S)


class Spool:
    """The rows of one execution's observing antennas, by spw."""

    def __init__(self, schedule: Schedule, file: IO[bytes]) -> None:
        self.schedule, self._file, self._end = schedule, file, 0
        self._filed: dict[int, _Filed] = {}
        self.stamps_s, self.source = np.zeros(0), np.zeros(0, int)  # [stamp], of all spws; the source may be -1
        self.live: dict[int, Array] = {}  # by spw, [segment]: True if it has rows in the middle half

    def add(self, spw: Array | int, rows: Samples) -> None:
        """`spw` is one for all rows, or [row]. Rows with more or fewer columns than an spw's first are lost."""
        spw, known = np.broadcast_to(spw, rows.time_s.shape), np.r_[self.schedule.observing, False]
        keep = during(self.schedule, rows.time_s) & known[np.clip(rows.antenna, -1, len(known) - 1)]
        if not keep.all():
            spw, rows = spw[keep], rows[keep]
        if (np.diff(spw) < 0).any():
            order = np.argsort(spw.astype(np.min_scalar_type(-spw.max() - 2)), kind="stable")  # quick if narrow
            spw, rows = spw[order], rows[order]
        new = (np.diff(rows.time_s, prepend=0) != 0) | (np.diff(spw, prepend=-2) != 0)
        self._note(spw[new], rows[new])
        for in_spw in Stretches.of(spw):
            self._write(int(spw[in_spw.start]), rows[in_spw])

    def columns(self, spw: int) -> int:
        return int(self._filed[spw].layout["values"].shape[0])

    def varies(self, spw: int) -> bool:
        """False if it is flagged throughout, or is one constant, which is an importer's word for none."""
        return self._filed[spw].highest > self._filed[spw].lowest

    def batches(self, spw: int) -> Iterator[Samples]:
        """An spw's rows, in the order that they came."""
        filed, held, count = self._filed[spw], [], 0
        for number, (start, rows) in enumerate(filed.pieces, 1):
            self._file.seek(start)
            held.append(self._file.read(rows * filed.layout.itemsize))
            count += rows
            if count >= BATCH_ROWS or number == len(filed.pieces):
                records = np.frombuffer(b"".join(held), filed.layout)
                yield Samples(records["time_s"].copy(), records["antenna"].astype(int), records["values"])
                held, count = [], 0

    def _note(self, spw: Array, rows: Samples) -> None:
        source = np.full(len(spw), -1) if rows.source is None else rows.source
        self.stamps_s, first = np.unique(np.r_[self.stamps_s, rows.time_s], return_index=True)
        self.source = np.r_[self.source, source][first]
        # The ends of a segment do not count: a late stamp would put the last spectral setup's sample there.
        start_s, end_s, segment = self.schedule.start_s, self.schedule.end_s, self.schedule.segment_at(rows.time_s)
        middle = (segment >= 0) & (
            np.abs(rows.time_s - (start_s + end_s)[segment] / 2) < (end_s - start_s)[segment] / 4
        )
        for in_spw in Stretches.of(spw):
            live = self.live.setdefault(int(spw[in_spw.start]), np.zeros(len(start_s), bool))
            live[segment[in_spw][middle[in_spw]]] = True

    def _write(self, spw: int, rows: Samples) -> None:
        layout = np.dtype([("time_s", "f8"), ("antenna", "i2"), ("values", "f4", rows.values.shape[1:])])
        filed = self._filed.setdefault(spw, _Filed(layout))
        if layout != filed.layout:
            return
        records = np.empty(len(rows.time_s), layout)
        with np.errstate(over="ignore"):  # an infinity is dropped later, as any impossible value
            records["time_s"], records["antenna"], records["values"] = rows.time_s, rows.antenna, rows.values
        if not self.varies(spw):
            filed.lowest = np.fmin.reduce(rows.values, None, initial=filed.lowest)
            filed.highest = np.fmax.reduce(rows.values, None, initial=filed.highest)
        self._file.seek(self._end)
        filed.pieces.append((self._end, len(records)))
        self._end += self._file.write(records.view(np.uint8).data)


@contextmanager
def spooled(schedule: Schedule) -> Iterator[Spool]:
    try:
        with tempfile.SpooledTemporaryFile(HELD_BYTES) as file:
            yield Spool(schedule, file)
    except OSError as error:
        raise AtipscalError(
            f"The power cannot be sorted in a scratch file: {error}. Set TMPDIR to a folder with more room."
        ) from error
