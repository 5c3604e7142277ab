"""Numbers and times from cells of text. What could be read in two ways is refused, with its line."""

import re
from datetime import date
from functools import lru_cache

import numpy as np

from .. import limits
from ..records import Array
from .table import Batch

MISSING = frozenset(("", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none"))
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIDY = str.maketrans({"\u2212": "-", " ": "", "\u00a0": "", "\u202f": "", "'": "", "\u2019": "", "_": "?"})
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{group}\d{{3}})+(\{mark}\d*)?") for mark, group in (".,", ",.")}
_STAMP = re.compile(
    r"(?P<day>\d{4}[-/]\d\d?[-/]\d\d?|\d\d?-[a-z]{3}-\d{4})[T/ ]+(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d*)?))?"
    r" ?(?:Z|UTC?|([-+])(\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)
_FORMS = "Write ISO (2024-03-18T23:45:00.3), CASA (2024/03/18/23:45:00.3), or MJD in days or seconds."


class Numbers:
    """Reads one column. Its first cells that show a decimal mark settle that mark for the whole file."""

    def __init__(self, column: str) -> None:
        self._column, self._mark = column, ""

    def read(self, batch: Batch) -> Array:
        """NaN for an empty cell."""
        cells = [cell.translate(_TIDY) for cell in batch.cells[self._column]]
        self._mark = self._mark or self._decimal_mark(batch, cells)
        mark = self._mark or "."
        group, values = "," if mark == "." else ".", np.empty(len(cells))
        for row, cell in enumerate(cells):
            if group in cell and not _GROUPED[mark].fullmatch(cell):
                batch.refuse(
                    row, f"{self._column} {cell!r} has a {group!r}, but other rows have {mark!r} as decimal mark."
                )
            try:
                values[row] = float(cell.replace(group, "").replace(mark, "."))
            except ValueError:
                if cell.casefold() not in MISSING:
                    batch.refuse(row, f"{self._column} {batch.cells[self._column][row]!r} is not a number.")
                values[row] = np.nan
        return values

    def _decimal_mark(self, batch: Batch, cells: list[str]) -> str:
        for cell in cells:
            for mark, other in (".,", ",."):
                if mark in cell and cell.rfind(mark) > cell.rfind(other) and not _GROUPED[other].fullmatch(cell):
                    return mark
        commas = [row for row, cell in enumerate(cells) if "," in cell]
        if not commas:
            return "." if any("." in cell for cell in cells) else ""
        if batch.delimiter != ";":
            batch.refuse(commas[0], f"the comma in {cells[commas[0]]!r} could mark decimals or thousands. Use a point.")
        return ","


class Times:
    """Reads a column of UTC times as MJD seconds."""

    def __init__(self, column: str) -> None:
        self._column, self._numbers = column, Numbers(column)

    def read(self, batch: Batch) -> Array:
        cells = batch.cells[self._column]
        if re.fullmatch(r"[-+\d.,eE' \u00a0\u202f]+", cells[0]) and cells[0].count("-") < 2:
            number = self._numbers.read(batch)
            time_s = np.where(number < limits.LATEST_S / 86400, number * 86400, number)
        else:
            time_s = np.array([_stamp(cell) for cell in cells])
        for row in np.flatnonzero(~((time_s > limits.EARLIEST_S) & (time_s < limits.LATEST_S)))[:1]:
            swappable = re.match(r"\d\d?[-/.]\d\d?[-/.]\d{2,4}\b", cells[row])
            cause = "could have its day or its month first" if swappable else "is not a date and time that can be read"
            batch.refuse(int(row), f"time {cells[row]!r} {cause}. {_FORMS}")
        return time_s


@lru_cache(maxsize=4096)
def _stamp(cell: str) -> float:
    """NaN if it is no valid time."""
    match = _STAMP.fullmatch(cell)
    if match is None:
        return np.nan
    day, hour, minute, second, east, zone_hour, zone_minute = match.groups("0")
    year, month, number = re.split("[-/]", day)
    try:
        when = (
            date(int(year), int(month), int(number))
            if month.isdigit()
            else date(int(number), MONTHS.index(month.lower()) + 1, int(year))
        )
    except ValueError:
        return np.nan
    seconds = float(second.replace(",", "."))
    if int(hour) > 23 or int(minute) > 59 or seconds >= 61:
        return np.nan
    zone_s = (-60 if east == "-" else 60) * (60 * int(zone_hour) + int(zone_minute))
    return (when - date(1858, 11, 17)).days * 86400.0 + (3600 * int(hour) + 60 * int(minute) - zone_s) + seconds


def iso(time_s: float) -> str:
    """MJD seconds, for a message."""
    return str(np.datetime64("1858-11-17") + np.timedelta64(round(time_s), "s"))
