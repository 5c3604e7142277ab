"""Find a text file's encoding, header and delimiter, and hand on its cells in batches."""

import codecs
import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NoReturn, TextIO

from .. import limits
from ..errors import AtipscalError

BATCH_ROWS = 100_000
HEADER_WITHIN = 500  # lines
LONGEST_LINE = 100_000
_UNIT = re.compile(r"\s*[(\[][^)\]]*[)\]]")
_CLOCK = re.compile(r"\d\d?:\d\d")
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_BLANK = " \t\r\n\x1a\u00a0\u200b\ufeff"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Batch:
    path: Path
    delimiter: str  # empty for runs of spaces
    units: dict[str, str]  # what the header gives in brackets
    lines: list[int]
    cells: dict[str, list[str]]

    def refuse(self, row: int, cause: str) -> NoReturn:
        raise AtipscalError(f"{self.path}, line {self.lines[row]}: {cause}")


def read(path: Path, columns: tuple[str, ...]) -> Iterator[Batch]:
    """The named columns, in any order and letter case; others are ignored."""
    try:
        if not path.is_file():
            raise AtipscalError(f"{path} {'is not a file' if path.exists() else 'does not exist'}.")
        limits.check(f"bytes in {path}", path.stat().st_size, limits.TEXT_BYTES, "Cut it to the observation's hours.")
        with path.open(encoding=_encoding(path), errors="replace") as file:
            lines = _lines(path, file)
            delimiter, header, units = _header(path, lines, columns)
            rows, empty = _rows(path, lines, delimiter, header, [header.index(name) for name in columns]), True
            while batch := list(islice(rows, BATCH_ROWS)):
                numbers, *cells = map(list, zip(*batch))
                yield Batch(path, delimiter, units, numbers, dict(zip(columns, cells)))
                empty = False
    except OSError as error:
        raise AtipscalError(f"Cannot read {path}: {error.strerror}.") from error
    if empty:
        raise AtipscalError(f"{path} has a header but no rows.")


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(65536)
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"  # only names can be affected, and a name that comes out wrong is refused
    return "utf-8"


def _lines(path: Path, file: TextIO) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(iter(lambda: file.readline(LONGEST_LINE), ""), 1):
        if len(line) == LONGEST_LINE:
            raise AtipscalError(f"{path}, line {number}: it is far too long. Is this a text table?")
        yield number, line


def _split(line: str, delimiter: str) -> list[str]:
    if not delimiter:
        return [quoted or bare for quoted, bare in _WORD.findall(line)] if '"' in line else line.strip(_BLANK).split()
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else line.split(delimiter)
    )
    return [cell.strip(_BLANK) for cell in cells]


def _names(line: str, delimiter: str) -> list[str]:
    return [name.strip("'").casefold() for name in _split(_UNIT.sub("", line.lstrip("#%! \ufeff")), delimiter)]


def _header(
    path: Path, lines: Iterator[tuple[int, str]], columns: tuple[str, ...]
) -> tuple[str, list[str], dict[str, str]]:
    """The first line that names the columns and is no title that happens to use the same words."""
    for number, line in islice(lines, HEADER_WITHIN):
        for delimiter in ("\t", ";", ",", "|", ""):
            names = _names(line, delimiter)
            if not set(columns) <= set(names) or (not delimiter and _is_prose(names)):
                continue
            if twice := [name for name in columns if names.count(name) > 1]:
                raise AtipscalError(f"{path}, line {number}: two columns are named {twice[0]!r}.")
            units = {name.casefold(): unit.strip() for name, unit in re.findall(r"(\w+)\s*[(\[]([^)\]]*)", line)}
            return delimiter, names, units
    raise AtipscalError(f"{path}: none of its first {HEADER_WITHIN} lines is a header that names {', '.join(columns)}.")


def _is_prose(words: list[str]) -> bool:
    return any(
        word in ("and", "of", "by", "per", "the", "for", "vs", "against", "log") or word.endswith(":") for word in words
    )


def _rows(
    path: Path, lines: Iterator[tuple[int, str]], delimiter: str, header: list[str], wanted: list[int]
) -> Iterator[tuple]:
    width = max(i for i, name in enumerate(header) if name) + 1
    for number, line in lines:
        cells = _split(line, delimiter)
        if not any(cells) or line.lstrip().startswith("#") or not line.strip(_BLANK + "-=|+"):
            continue
        if not delimiter and len(cells) > width and "time" in header:
            at = header.index("time")
            if _CLOCK.match(cells[at + 1]):  # a space between date and clock
                cells[at : at + 2] = [" ".join(cells[at : at + 2])]
        if len(cells) <= max(wanted) or any(cells[width:]) or (not delimiter and len(cells) != width):
            if _names(line, delimiter) == header:
                continue
            hint = " Decimal commas need semicolons or quotes." if delimiter == "," and len(cells) > width else ""
            raise AtipscalError(f"{path}, line {number}: {len(cells)} fields, but the header has {width}.{hint}")
        if not cells[wanted[0]].casefold().startswith(header[wanted[0]]) or _names(line, delimiter) != header:
            yield (number, *(cells[i] for i in wanted))
