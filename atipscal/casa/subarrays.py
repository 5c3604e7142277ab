"""Tell apart groups of antennas that observe at the same time, each on its own."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..errors import AtipscalError
from ..maths.stretches import Stretches
from ..records import Array
from .observation import Observation
from .runs import Runs

# Decision thresholds
OVERLAPPING_STAMPS = 0.9  # of an integration; one array's successive stamps are never closer, so these are simultaneous
STRAY_SHARE = 0.1  # of the stamps, that may overlap in one array, as at the edges of scans

# Limits for speed and memory
CHUNK_RUNS = 2000  # whose antennas are read at once


def divide(observation: Observation, runs: Runs) -> list[tuple[Runs, Array]]:
    """Each subarray's runs and its members [antenna]. Baselines between subarrays belong to neither."""
    cross = runs[~runs.auto]
    pause_s = np.diff(cross.time_s)
    simultaneous = pause_s < OVERLAPPING_STAMPS * np.minimum(cross.integration_s[1:], cross.integration_s[:-1])
    two_sources = simultaneous & (np.diff(observation.fields.source[cross.field]) != 0)
    conflicting = two_sources | (simultaneous & (np.diff(cross.scan) != 0))
    tolerated = max(2, STRAY_SHARE * (pause_s > 0).sum())
    if conflicting.sum() > tolerated:
        examined = np.r_[conflicting, False] | np.r_[False, conflicting]
    else:  # subarrays may yet share every scan, as when they watch one source in two bands
        middle = len(cross) // 2
        at_once = np.abs(cross.time_s - cross.time_s[middle]) < cross.integration_s[middle]
        examined = np.full(len(cross), len(_groups(observation, cross[at_once])[1]) > 1)
    group, groups = _groups(observation, cross[examined])
    if len(groups) > 1:
        return _recut(observation, runs, group, groups)
    if (two_sources & (pause_s == 0)).sum() > tolerated:
        raise AtipscalError(
            "Several fields are observed at once, by subarrays that share antennas. Split the set by scan first."
        )
    return [(runs, np.ones(len(observation.antennas.names), bool))]


def components(linked: Array) -> Array:
    """For each node of a graph [node, node], the lowest node that it is connected with."""
    component = connected_components(linked, directed=False)[1]
    return np.unique(component, return_index=True)[1][component]


def _groups(observation: Observation, runs: Runs) -> tuple[Array, Array]:
    """A label [antenna] that those joined by the baselines of `runs` share, and the labels that have baselines."""
    linked = np.zeros((len(observation.antennas.names),) * 2, bool)
    for _, one, two in _baselines(observation, runs):
        linked[one, two] = True
    group = components(linked)
    return group, np.unique(group[linked.any(axis=1)])


def _baselines(observation: Observation, runs: Runs) -> Iterator[tuple[Runs, Array, Array]]:
    """Some of the runs at a time, and the two antennas of each of their rows."""
    for start in range(0, len(runs), CHUNK_RUNS):
        some = runs[start : start + CHUNK_RUNS]
        with observation.table.select(some.rows()) as table:
            yield some, table.read("ANTENNA1"), table.read("ANTENNA2")


def _recut(observation: Observation, runs: Runs, group: Array, groups: Array) -> list[tuple[Runs, Array]]:
    """One run can hold several subarrays, where they happen to share a scan."""
    pieces, owners = [], []
    for some, one, two in _baselines(observation, runs):
        run, rows = some.each_row(np.arange(len(some))), some.rows()
        owner = np.where(group[one] == group[two], group[one], -1)
        alike = Stretches.of(run, owner, rows - np.arange(len(rows)))
        adjacent = {"first": rows[alike.first], "stop": rows[alike.last] + 1, "length": alike.length}
        pieces.append(replace(some[run[alike.first]], **adjacent, skipped=np.full(len(alike), None)))
        owners.append(owner[alike.first])
    cut, owner = Runs.joined(pieces), np.concatenate(owners)
    return [(cut[owner == number], group == number) for number in groups]
