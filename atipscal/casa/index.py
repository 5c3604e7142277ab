"""One pass over the main table's keys, which gives its runs and their integration times."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from .. import limits
from ..errors import AtipscalError
from ..maths.stretches import Stretches
from ..records import Array
from . import log
from .runs import Runs
from .tables import Table, subtable

__all__ = ["STRETCH_S", "Index", "Runs", "read_index"]

# Decision thresholds
SPACING_RATIO = 2.0  # INTERVAL is believed if most stamps are that far apart, to within this factor
LONGEST_INTEGRATION_S = 3600.0

# Limits for speed and memory
INDEXED_ROWS = 60_000  # read at once; CASA is slower with more, as it takes fresh memory for each
STRETCH_S = 2.0  # of the clock; a quick detector writes a hundred stamps in it

# Numerical safeguards
REPEATED_S = 1e-3  # stamps this close are one

_KEYS = {
    "time_s": "TIME",
    "description": "DATA_DESC_ID",
    "field": "FIELD_ID",
    "scan": "SCAN_NUMBER",
    "state": "STATE_ID",
    "observation": "OBSERVATION_ID",
}


@dataclass(frozen=True)
class Index:
    runs: Runs  # in time order
    correlated: frozenset[int]  # the DATA_DESC_IDs that have cross-correlations
    seen: dict[int, Array]  # by OBSERVATION_ID, [antenna]: True if it has cross-correlations


@dataclass(frozen=True)
class _Chunk:
    """Consecutive rows."""

    first_row: int
    blocks: Stretches  # of rows that agree in every key
    keys: dict[str, Array]  # [block], by the names that `Runs` gives them
    one: Array  # [row]
    two: Array  # [row]


@dataclass
class _Baseline:
    """The stamps of one baseline in one description. Other baselines may have stamps of their own."""

    one: int
    two: int
    stamps_s: list[Array] = field(default_factory=list)


def read_index(ms: Table, antennas: int, descriptions: list[int], field_count: int) -> Index:
    """Rows whose time or ids point nowhere are left out."""
    parts, lost_rows = [], 0
    followed: dict[int, _Baseline] = {}
    seen: dict[int, Array] = {}
    patterns: dict[bytes, Array] = {}
    for chunk in _chunks(ms):
        runs, valid = _runs(chunk, antennas)
        valid &= np.isin(runs.description, descriptions) & (runs.field >= 0) & (runs.field < field_count)
        lost_rows += int(runs.length[~valid].sum())
        parts.append(_coarsened(_joined_by_kind(runs[valid], chunk, patterns)))
        if (cross := valid & ~runs.auto).any():
            _note_antennas(seen, chunk, runs, cross, antennas)
            _note_stamps(followed, chunk, runs, cross)
    if lost_rows:
        log.assume(f"{lost_rows:,} rows have an impossible time, or an id that points nowhere; they are left out.")
    if not followed:
        raise AtipscalError(f"{ms.path} holds no cross-correlations with a valid time, field and spw.")
    runs = _with_integration_times(ms, Runs.joined(parts), followed)
    return Index(runs[np.argsort(runs.time_s, kind="stable")], frozenset(followed), seen)


def _is_one_observation(ms: Table) -> bool:
    """Then its id is zero throughout, and that column need not be read."""
    with subtable(ms, "OBSERVATION") as observations:
        only_one = observations is not None and observations.rows == 1
    return only_one and all(ms.cell("OBSERVATION_ID", row) == 0 for row in (0, ms.rows // 2, ms.rows - 1))


def _chunks(ms: Table) -> Iterator[_Chunk]:
    columns = dict(_KEYS)
    if _is_one_observation(ms):
        del columns["observation"]
    for start in range(0, ms.rows, INDEXED_ROWS):
        log.progress(f"indexing the rows, {start / ms.rows:.0%}")
        keys = {name: ms.read(column, start, INDEXED_ROWS) for name, column in columns.items()}
        keys.setdefault("observation", np.zeros_like(keys["scan"]))
        one, two = (ms.read(column, start, INDEXED_ROWS) for column in ("ANTENNA1", "ANTENNA2"))
        blocks = Stretches.of(*keys.values())
        yield _Chunk(start, blocks, {name: values[blocks.first] for name, values in keys.items()}, one, two)


def _runs(chunk: _Chunk, antennas: int) -> tuple[Runs, Array]:
    """The chunk's runs, and [run] True for those whose antennas and time are possible."""
    antennas_exist = (np.minimum(chunk.one, chunk.two) >= 0) & (np.maximum(chunk.one, chunk.two) < antennas)
    auto = chunk.one == chunk.two
    begins = np.r_[True, (auto[1:] != auto[:-1]) | (antennas_exist[1:] != antennas_exist[:-1])]
    begins[chunk.blocks.first] = True
    alike = Stretches.beginning_at(begins)
    block = np.searchsorted(chunk.blocks.first, alike.first, side="right") - 1
    runs = Runs(
        **{name: values[block] for name, values in chunk.keys.items()},
        auto=auto[alike.first],
        first=chunk.first_row + alike.first,
        stop=chunk.first_row + alike.stop,
        length=alike.length,
        integration_s=np.full(len(alike), np.nan),
        skipped=np.full(len(alike), None),
    )
    return runs, antennas_exist[alike.first] & (runs.time_s > limits.EARLIEST_S) & (runs.time_s < limits.LATEST_S)


def _note_antennas(seen: dict[int, Array], chunk: _Chunk, runs: Runs, cross: Array, antennas: int) -> None:
    """`cross` [run] marks the valid cross-correlations."""
    for observation in np.unique(runs.observation[cross]).tolist():
        observing = seen.setdefault(observation, np.zeros(antennas, bool))
        if not observing.all():
            rows = runs.each_row(cross & (runs.observation == observation))
            observing[chunk.one[rows]] = observing[chunk.two[rows]] = True


def _note_stamps(followed: dict[int, _Baseline], chunk: _Chunk, runs: Runs, cross: Array) -> None:
    """Follow the first baseline of each description."""
    starts = runs.first - chunk.first_row
    descriptions, first_run = np.unique(runs.description[cross], return_index=True)
    runs_of: dict[tuple[int, int], Array] = {}  # by baseline, as most descriptions begin with the same one
    for description, row in zip(descriptions.tolist(), starts[cross][first_run]):
        baseline = followed.setdefault(description, _Baseline(chunk.one[row], chunk.two[row]))
        if (pair := (baseline.one, baseline.two)) not in runs_of:
            rows = np.flatnonzero((chunk.one == baseline.one) & (chunk.two == baseline.two))
            runs_of[pair] = np.searchsorted(starts, rows, side="right") - 1
        holding = runs_of[pair]
        baseline.stamps_s.append(runs.time_s[holding[cross[holding] & (runs.description[holding] == description)]])


def _joined_by_kind(runs: Runs, chunk: _Chunk, patterns: dict[bytes, Array]) -> Runs:
    """One run for all the autocorrelations of each block, and one for the rest; in the order of their first rows.

    Nearly every integration skips the same rows, so `patterns` keeps one copy of each `Runs.skipped`.
    """
    label = 2 * np.searchsorted(chunk.blocks.first, runs.first - chunk.first_row, side="right") + runs.auto
    order = np.argsort(label, kind="stable")
    alike = Stretches.of(label[order])
    if len(alike) == len(runs):
        return runs
    first, length = runs.first[order], runs.length[order]
    gap = first - (np.cumsum(length) - length)
    pieces = np.column_stack([gap - alike.per_sample(gap[alike.first]), length])  # rows skipped, and rows that follow
    skipped = np.full(len(alike), None)
    for number, members in enumerate(alike):
        if members.stop - members.start > 1:
            if (key := pieces[members].tobytes()) not in patterns:
                patterns[key] = np.repeat(*pieces[members].T).astype(np.int32)
            skipped[number] = patterns[key]
    joined = replace(
        runs[order[alike.first]], stop=runs.stop[order[alike.last]], length=alike.sum(length), skipped=skipped
    )
    return joined[np.argsort(joined.first)]


def _coarsened(runs: Runs) -> Runs:
    """`runs`, in the order of their rows, with neighbouring autocorrelations joined."""
    if not (runs.auto[1:] & runs.auto[:-1]).any():
        return runs
    joinable = runs.auto & (runs.stop - runs.first == runs.length)
    continues = joinable[1:] & joinable[:-1] & (runs.first[1:] == runs.stop[:-1])
    for key in (runs.time_s // STRETCH_S, runs.field, runs.scan, runs.state, runs.observation):
        continues &= key[1:] == key[:-1]
    stretch = Stretches.beginning_at(np.r_[True, ~continues]).label
    label = stretch * (runs.description.max() + 1) + runs.description
    _, leading, coarse = np.unique(label, return_index=True, return_inverse=True)
    stop = runs.stop[leading]
    np.maximum.at(stop, coarse, runs.stop)
    return replace(runs[leading], stop=stop, length=runs.length[leading] + stop - runs.stop[leading])


def _with_integration_times(ms: Table, runs: Runs, followed: dict[int, _Baseline]) -> Runs:
    cross = np.flatnonzero(~runs.auto)
    simultaneous = Stretches.of(runs.time_s[cross], runs.description[cross])
    with ms.view(runs.first[cross[simultaneous.first]]) as first_rows:
        stated_s = simultaneous.per_sample(first_rows.read("INTERVAL"))
    integration_s = np.full(len(runs), np.nan)
    for description, baseline in followed.items():
        pick = runs.description[cross] == description
        stamps_s = np.concatenate(baseline.stamps_s)
        integration_s[cross[pick]] = integration_times_s(runs.time_s[cross[pick]], stated_s[pick], stamps_s)
    return replace(runs, integration_s=integration_s)


def integration_times_s(time_s: Array, stated_s: Array, stamps_s: Array) -> Array:
    """[run] of one description: the INTERVAL that each states, unless one baseline's `stamps_s` contradict that.

    An spw has no one integration time: ALMA's continuum spws hold the Tsys scans too, with far shorter ones.
    """
    possible = (stated_s > 0) & (stated_s < LONGEST_INTEGRATION_S)
    stamps_s = np.sort(stamps_s)
    stamps_s = stamps_s[np.diff(stamps_s, prepend=-np.inf) > REPEATED_S]
    if len(stamps_s) < 2:
        return np.where(possible, stated_s, 1.0)
    nearest = np.searchsorted((stamps_s[1:] + stamps_s[:-1]) / 2, time_s)
    spacing_s = _spacing_s(stamps_s)[nearest]
    agrees = possible & (stated_s < SPACING_RATIO * spacing_s) & (spacing_s < SPACING_RATIO * stated_s)
    if agrees.mean() >= 0.5:
        return np.where(possible, stated_s, spacing_s)
    log.assume(
        f"INTERVAL says {np.median(stated_s):.3g} s, but integrations are {np.median(spacing_s):.3g} s apart; "
        "their spacing is used."
    )
    return spacing_s


def _spacing_s(stamps_s: Array) -> Array:
    """[stamp]: the time to the nearer of its neighbours. One that stands alone takes the longest that is common."""
    steps_s = np.diff(stamps_s)
    nearer_s = np.minimum(np.r_[np.inf, steps_s], np.r_[steps_s, np.inf])
    return np.minimum(nearer_s, np.percentile(nearer_s, 75))
