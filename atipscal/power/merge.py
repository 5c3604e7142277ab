"""Average the spws of a band, a few at a time. A series is one polarisation of one antenna."""

from collections.abc import Callable

import numpy as np

from ..maths import nanstats, timing
from ..records import Array

# Decision thresholds
SLOW_SAMPLES = 16  # changes over this many show smooth interference, and those over one show spikes and steps
TOLERATED = 3.0  # times the usual variance about the other spws, before a series loses weight

# Limits for speed and memory
PANEL = 8  # spws held at once, which judge each other
POLLED_SAMPLES = 1024  # of a series, that give its level and its noise to a few per cent

# Numerical safeguards
QUIETEST = 1e-7  # of the level; less noise is rounding, in a detector that is stuck


def merge(spws: list[int], read: Callable[[int], Array | None], steady: Array) -> Array | None:
    """The weighted mean [pol, antenna, time] of the spws that `read` gives in that shape; None if it gives none.

    Spws are averaged as fractions of their own levels, so that gains do not matter. `steady` [time] marks the
    samples from which their weights are learnt.
    """
    if len(spws) == 1:
        return read(spws[0])
    mean = None
    for panel in np.array_split(spws, -(-len(spws) // PANEL)):
        held = [values for values in map(read, panel.tolist()) if values is not None]
        if not held:
            continue
        if mean is None:
            mean = _Mean(held[0].shape)
        for values, level, weight in zip(held, *_weigh(held, steady)):
            mean.add(values, level, weight)
        held.clear()
    if mean is None:
        return None
    return mean.values * nanstats.divide(mean.weight, mean.per_level).astype(np.float32)[..., None]


class _Mean:
    """A running mean that does not jump where an spw has a gap."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.values = np.full(shape, np.nan, np.float32)
        self.weight, self.per_level = np.zeros(shape[:-1]), np.zeros(shape[:-1])

    def add(self, values: Array, level: Array, weight: Array) -> None:
        self.weight += weight
        self.per_level += nanstats.divide(weight, level, 0)
        share = nanstats.divide(weight, self.weight, 0).astype(np.float32)
        apart = values - self.values
        for series in zip(*np.nonzero((np.isnan(values) != np.isnan(self.values)).any(axis=-1))):
            # Where only one of the two is known, they are taken to differ as they do either side.
            apart[series] = timing.between(np.arange(values.shape[-1]), apart[series])
            np.copyto(self.values[series], values[series] - apart[series], where=np.isnan(self.values[series]))
        apart *= share[..., None]
        self.values += apart


def _weigh(held: list[Array], steady: Array) -> tuple[Array, Array]:
    """Divide each spw by its level, in place. Returns the levels and the weights, both [spw, pol, antenna]."""
    inside = np.flatnonzero(steady[2:] & steady[1:-1] & steady[:-2])
    polled = inside[:: 1 + len(inside) // POLLED_SAMPLES]
    levels, noises = [], []
    for values in held:
        level = nanstats.median(values[..., polled], axis=-1)
        level = np.where(np.isnan(level), np.fmax.reduce(values, axis=-1), level)  # for power too sparse to poll
        values /= level[..., None]
        bend = values[..., polled] - 2 * values[..., polled + 1] + values[..., polled + 2]
        levels.append(level)
        noises.append(nanstats.mad_sigma(np.where(bend == 0, np.nan, bend), axis=-1) / np.sqrt(6))
    noise = np.array(noises, float)
    # A series of unknown noise counts only where there is no other.
    weight = np.where(noise > QUIETEST, nanstats.divide(1.0, noise**2), 1.0) * np.isfinite(levels)
    if len(held) > 2:
        for pol in range(len(weight[0])):
            weight[:, pol] /= _discord([values[pol] for values in held], noise[:, pol], steady) ** 2
    return np.array(levels), weight


def _discord(held: list[Array], noise: Array, steady: Array) -> Array:
    """[spw, antenna]: one, or how many times too much a series' changes differ from the other spws'."""
    worst = np.ones(noise.shape)
    for step in (1, SLOW_SAMPLES):
        changes = np.array([np.diff(values[:, ::step]) for values in held])
        changes[..., ~(steady[::step][1:] & steady[::step][:-1])] = np.nan
        changes -= _middle(changes)
        missing = np.isnan(changes)
        changes[missing] = 0
        with np.errstate(over="ignore"):
            variance = nanstats.divide(
                np.einsum("wat,wat->wa", changes, changes).astype(float), (~missing).sum(axis=-1)
            )
        excess = nanstats.divide(variance, TOLERATED * (2 * noise**2 + nanstats.median(variance, axis=0)))
        worst = np.fmax(worst, np.minimum(excess, 1 / QUIETEST))
    return worst


def _middle(values: Array) -> Array:
    """The mean over the first axis without the highest and the lowest: as good as a median here, and quicker."""
    high, low, known = np.fmax.reduce(values), np.fmin.reduce(values), ~np.isnan(values)
    inner = np.add.reduce(values, where=known & (values < high) & (values > low))
    count = np.add.reduce(known & (values < high) & (values > low), dtype=np.int8)
    return np.where(count > 0, inner / np.maximum(count, 1), (high + low) / 2)
