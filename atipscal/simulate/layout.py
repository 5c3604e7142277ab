"""What the correlator records when: scans, intents, spws and online flags."""

from dataclasses import dataclass, field

import numpy as np

from ..records import Array, OffSource
from .observe import Truth

INTENTS = ("CALIBRATE_BANDPASS", "CALIBRATE_PHASE", "OBSERVE_TARGET", "OBSERVE_CHECK_SOURCE")  # by field


@dataclass(frozen=True)
class Subscan:
    scan: int
    state: int  # into the layout's `modes`
    spws: tuple[int, ...]
    integrations: Array  # into the truth's
    samples: Array  # of the power, likewise


@dataclass(frozen=True)
class Layout:
    subscans: list[Subscan]
    modes: list[str]  # OBS_MODE
    off_source: Array  # [integration, antenna], True where the visibilities hold only noise
    flagged: bool = False  # whether FLAG says so
    commands: OffSource = field(default_factory=OffSource)  # for FLAG_CMD
    pointing: Array | None = None  # [integration, antenna, 2], azimuth and elevation for POINTING
    extra_windows: bool = False  # ALMA's: an average of each spw's channels, and a WVR spw for each antenna
    stored_as_imported: bool = False  # for timings: each column in the importers' storage, which is slow to edit


def tidy(truth: Truth) -> Layout:
    """Every spw in every scan, one intent for each field, and the slews between scans."""
    track, scene = truth.dumps, truth.scene
    subscans = []
    for scan in np.unique(track.scan).tolist():
        integrations, samples = np.flatnonzero(track.scan == scan), np.flatnonzero(truth.samples.scan == scan)
        field_id = int(track.field[integrations[0]])
        subscans.append(Subscan(scan, field_id, tuple(range(len(scene.ghz))), integrations, samples))
    toward = np.repeat(np.stack([track.azimuth, track.elevation], axis=-1)[:, None], scene.antennas, axis=1)
    modes = [f"{intent}#ON_SOURCE" for intent in INTENTS]
    # wvrgcal crashes without POINTING.
    return Layout(
        subscans, modes, np.zeros(toward.shape[:2], bool), pointing=toward if scene.carrier == "wvr" else None
    )
