"""Restored sets whose target is so bright that its phase in a split is the error of the calibration."""

import shutil
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from atipscal import atipscal
from atipscal.casa.startup import casatasks
from atipscal.casa.tables import opened
from atipscal.maths import nanstats
from atipscal.simulate import RESTORED_RECIPES, TARGET, Restored, simulate_restored, split_calibrated
from atipscal.simulate.observe import Truth
from atipscal.simulate.restored import calibrate_as_pipeline

from ..support import edit, read, where

TABLE = Path("obs.atips")
BRIGHT_TARGET = (4.0, 1.0, 100.0, 0.5)


def recipe(name, raw=(), **scene):
    plain = RESTORED_RECIPES[name]
    scene = replace(plain.raw.scene, **({"flux_jy": BRIGHT_TARGET, "cycles": 3, "bandpass_s": 80.0} | scene))
    return replace(plain, raw=replace(plain.raw, scene=scene, **dict(raw)))


VLA = recipe("vla", target_s=100.0)
ALMA = replace(recipe("alma", {"extra_windows": False}, cloud_mm=0.0003), per_integration=(0, 1))


@dataclass(frozen=True)
class Delivery:
    recipe: Restored
    ms: Path
    truth: Truth

    def split(self, name="targets.ms", ms=None, **changes):
        spws = ",".join(map(str, self.recipe.raw.tunings[0]))
        return split_calibrated(ms or self.ms, Path(name), **({"spw": spws} | changes))

    def copy(self, name="restored.ms"):
        return replace(self, ms=shutil.copytree(self.ms, Path(name).resolve()))

    def blank(self):
        """A copy whose target is noise with the same calibration, and so cannot judge a table."""
        blank, rng = self.copy(), np.random.default_rng(0)
        rows = where(blank.ms, is_cross, FIELD_ID=TARGET, DATA_DESC_ID=self.recipe.science)
        raw, corrected = (read(blank.ms, column, rows) for column in ("DATA", "CORRECTED_DATA"))
        noise = rng.standard_normal((*raw.shape, 2)) @ [1, 1j]
        edit(blank.ms, "DATA", noise, rows)
        edit(blank.ms, "CORRECTED_DATA", noise * nanstats.divide(corrected, raw, 0), rows)
        return blank

    def unrestored(self):
        """The set as it was imported."""
        ms = shutil.copytree(self.ms, Path("imported.ms").resolve())
        with opened(ms, write=True) as table:
            table.tool.removecols("CORRECTED_DATA")
        return ms


def is_cross(get):
    return get("ANTENNA1") != get("ANTENNA2")


@pytest.fixture(scope="session")
def delivered(tmp_path_factory):
    """`delivered(recipe)` gives a restored set that tests only read."""

    @cache
    def deliver(recipe):
        ms = tmp_path_factory.mktemp("restored") / "obs.ms"
        return Delivery(recipe, ms, simulate_restored(recipe, ms))

    return deliver


@pytest.fixture(scope="session")
def anew_deg(delivered, tmp_path_factory):
    """`anew_deg(recipe)` gives the error on the target after a whole new calibration with atipscal."""

    @cache
    def calibrate(recipe):
        delivery, folder = delivered(recipe), tmp_path_factory.mktemp("anew")
        ms = shutil.copytree(delivery.ms, folder / "obs.ms")
        atipscal(ms, folder / TABLE)
        calibrate_as_pipeline(replace(recipe, per_integration=()), delivery.truth, ms, [folder / TABLE])
        return error_deg(delivery.split(folder / "targets.ms", ms))

    return calibrate


def error_deg(ms, column="DATA", **equal):
    """The rms phase of the unflagged cross-correlations, in the parallel hands."""
    squares = []
    cross = where(ms, is_cross, **equal)
    description = read(ms, "DATA_DESC_ID", cross)
    for rows in (cross[description == one] for one in np.unique(description)):
        good, values = ~read(ms, "FLAG", rows)[..., [0, -1]], read(ms, column, rows)[..., [0, -1]]
        squares.append(np.angle((values * good).sum(axis=1))[good.any(axis=1)] ** 2)
    return float(np.degrees(np.sqrt(np.concatenate(squares).mean())))


def flagged(ms):
    description = read(ms, "DATA_DESC_ID")
    return sum(read(ms, "FLAG", np.flatnonzero(description == one)).sum() for one in np.unique(description))


def apply(split, *tables):
    """As the docs say. Nothing may be flagged by it."""
    before = flagged(split)
    casatasks().applycal(str(split), gaintable=[str(table) for table in tables], calwt=False, flagbackup=False)
    assert flagged(split) == before


def on_top(vis, split, judged=None, **options):
    """The result, and the error that its table leaves in the split, or in a `judged` one with a bright target."""
    result = atipscal(vis, TABLE, applyto=split, **options)
    apply(judged or split, TABLE)
    return result, error_deg(judged or split, "CORRECTED_DATA")
