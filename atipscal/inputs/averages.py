"""Read a wide spw through its channel average, where the set has one. ALMA's CH_AVG spws are a thousandth the size.

An average is another spw, with its own integration time and flags, and no bandpass or model. So it stands in only if a
few rows show that it says what the full spw says. Its rows are then dated and flagged as the full spw's are.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..casa import log
from ..casa.observation import Observation
from ..casa.runs import Runs
from ..casa.visibilities import read_rows, unflagged_share
from ..maths import nanstats
from ..records import Array, Schedule
from .agreement import Sample, agrees

# Decision thresholds
SAME_BAND = 0.15  # of the bandwidth, by which an average's centre and width may differ; it omits the edges
NESTED = 0.1  # of an integration, by which the average's integrations in it may be off centre or fall short
NEARLY_ALL = 0.95  # of the full spw's integrations and unflagged rows, that the average must have too
EXTRA_FLAGS = 0.1  # of the channels, beyond those that are always flagged: the average holds whatever they hide

# Limits for speed and memory
FEWEST_CHANNELS = 16  # for each of the average's rows: a row costs about as much to read as so many channels


@dataclass(frozen=True)
class ChannelAverage:
    description: int
    runs: Runs  # its own, but with the stamps and lengths of the full spw's integrations that they lie in
    time_s: Array  # [integration], of the full spw
    usable: Array  # [integration, antenna, antenna, pol], by the full spw's flags

    def usable_rows(self, time_s: Array, one: Array, two: Array) -> Array:
        """[row, pol]."""
        return self.usable[_nearest(self.time_s, time_s), one, two]


def channel_averages(
    observation: Observation, schedule: Schedule, runs: Runs, channels: dict[int, Array], datacolumn: str
) -> dict[int, ChannelAverage]:
    """By description among the cross-correlations `runs`: the average that can stand in for it."""
    if datacolumn != "data":  # a pipeline does not calibrate the averages
        return {}
    averages = {}
    for description in np.unique(runs.description).tolist():
        spw = observation.descriptions[description].spw
        if spw in channels and channels[spw].all():
            full = runs[(runs.description == description) & (schedule.segment_at(runs.time_s) >= 0)]
            if len(full) and (average := _stand_in(observation, schedule, full)) is not None:
                averages[description] = average
    if averages:
        spws = ",".join(str(observation.descriptions[description].spw) for description in averages)
        log.info(f"The channel averages agree with spw {spws}, and are read in its place.")
    return averages


def _stand_in(observation: Observation, schedule: Schedule, full: Runs) -> ChannelAverage | None:
    setup = observation.descriptions[int(full.description[0])]
    for candidate in _candidates(observation, int(full.description[0])):
        runs, central = _nested(observation, full, candidate)
        if (
            not len(runs)
            or FEWEST_CHANNELS * runs.length.sum() > len(observation.spws[setup.spw].channel_hz) * full.length.sum()
        ):
            continue
        if not agrees([_sample(observation, full, runs, stamps_s) for stamps_s in _trial_stamps(schedule, full)]):
            continue
        time_s = full.integrations().time_s
        usable = _unflagged(observation, full, time_s)
        if (usable & _unflagged(observation, runs[central], time_s)).sum() >= NEARLY_ALL * usable.sum():
            return ChannelAverage(candidate, runs, time_s, usable)
    return None


def _candidates(observation: Observation, description: int) -> list[int]:
    """The one-channel descriptions with the same band and polarisations."""
    setup = observation.descriptions[description]
    spw = observation.spws[setup.spw]
    bandwidth_hz = spw.width_hz.sum()

    def matches(number: int) -> bool:
        other = observation.descriptions[number]
        average = observation.spws[other.spw]
        if len(average.channel_hz) > 1 or not np.array_equal(other.receptors, setup.receptors):
            return False
        apart_hz = np.abs([average.centre_hz - spw.centre_hz, average.width_hz.sum() - bandwidth_hz])
        return bool((apart_hz < SAME_BAND * bandwidth_hz).all())

    candidates = [number for number in observation.index.correlated - {description} if matches(number)]
    return sorted(candidates, key=lambda number: (abs(number - description), number < description))


def _nested(observation: Observation, full: Runs, description: int) -> tuple[Runs, Array]:
    """The description's runs, restamped, or none unless they fill the integrations of `full`.

    Also gives a mask [run] of those at the middle of each, which stand for the others' flags.
    """
    every, integrations = observation.index.runs, full.integrations()
    runs = every[(every.description == description) & ~every.auto & np.isin(every.field, full.field)]
    holder = _nearest(integrations.time_s, runs.time_s)
    offset = (runs.time_s - integrations.time_s[holder]) / integrations.length_s[holder]
    share = runs.integration_s / integrations.length_s[holder]
    inside = np.abs(offset) + share / 2 < 0.5 + NESTED
    runs, holder, offset, share = runs[inside], holder[inside], offset[inside], share[inside]
    exposure = share * runs.length
    count = len(integrations.time_s)
    held = np.bincount(holder, exposure, count)
    filled = held / np.bincount(integrations.of_run, full.length, count) > 1 - NESTED
    centred = np.abs(np.bincount(holder, exposure * offset, count)) < NESTED * held
    if np.mean(filled & centred) < NEARLY_ALL:
        centred[:] = False
    central = np.abs(offset - 1e-3) <= share / 2
    restamped = replace(runs, time_s=integrations.time_s[holder], integration_s=integrations.length_s[holder])
    return restamped[centred[holder]], central[centred[holder]]


def _nearest(middles_s: Array, time_s: Array) -> Array:
    return np.searchsorted((middles_s[1:] + middles_s[:-1]) / 2, time_s)


def _unflagged(observation: Observation, runs: Runs, time_s: Array) -> Array:
    """[integration, antenna, antenna, pol]: True where a row has hardly more flags than is usual."""
    runs, pols = runs[np.argsort(runs.first)], observation.descriptions[int(runs.description[0])].pols
    one, two, share = unflagged_share(observation, runs.rows(), pols)
    typical = np.median(share[share > 0]) if share.any() else 1.0
    usable = np.zeros((len(time_s), *[len(observation.antennas.names)] * 2, len(pols)), bool)
    integration = runs.each_row(_nearest(time_s, runs.time_s))
    for pol, unflagged in enumerate((share > max(typical - EXTRA_FLAGS, 0)).T):
        usable[integration[unflagged], one[unflagged], two[unflagged], pol] = True
    return usable | usable.transpose(0, 2, 1, 3)


def _trial_stamps(schedule: Schedule, full: Runs) -> list[Array]:
    """For each field, the last integration of its first and last scan: by then no dish is slewing."""
    segment, by_field = schedule.segment_at(full.time_s), []
    for field in np.unique(full.field):
        scans = np.unique(segment[full.field == field])
        chosen = np.unique(scans[[0, -1]])
        by_field.append(np.array([full.time_s[(full.field == field) & (segment == scan)].max() for scan in chosen]))
    return by_field


def _sample(observation: Observation, full: Runs, average: Runs, stamps_s: Array) -> Sample:
    """From the first rows of each integration, which have every antenna and lie in few tiles."""
    antennas, pieces = len(observation.antennas.names), []
    for stamp_s in stamps_s:
        rows = np.sort(full[np.abs(full.time_s - stamp_s) < full.integration_s / 2].rows())
        one, two, bins, weight = _read(observation, full, rows[:antennas])
        rows = np.sort(average[np.abs(average.time_s - stamp_s) < average.integration_s / 2].rows())
        if not len(rows):
            continue
        first, second, values, average_weight = _read(observation, average, rows)
        sums, total = np.zeros((2, antennas, antennas, values.shape[2]), complex)
        np.add.at(sums, (first, second), (values * average_weight)[:, 0])
        np.add.at(total, (first, second), average_weight[:, 0])
        mean = nanstats.divide(sums, total.real)[one, two]
        row, pol = np.nonzero(np.isfinite(mean) & weight.any(axis=1))
        pieces.append(((one * antennas + two)[row], bins[row, :, pol], weight[row, :, pol], mean[row, pol]))
    if not pieces:
        return Sample(np.zeros(0, int), np.zeros((0, 3)), np.zeros((0, 3)), np.zeros(0))
    return Sample(*map(np.concatenate, zip(*pieces)))


def _read(observation: Observation, runs: Runs, rows: Array) -> tuple[Array, Array, Array, Array]:
    """Both antennas [row], then values and weights [row, bin, pol]."""
    setup = observation.descriptions[int(runs.description[0])]
    every_channel = np.ones(len(observation.spws[setup.spw].channel_hz), bool)
    chunks = list(read_rows(observation, rows, "data", setup.pols, every_channel))
    return (
        np.concatenate([chunk.one for chunk in chunks]),
        np.concatenate([chunk.two for chunk in chunks]),
        np.concatenate([chunk.values for chunk in chunks]),
        np.concatenate([np.broadcast_to(chunk.weight, chunk.values.shape) for chunk in chunks]),
    )
