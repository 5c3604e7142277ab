from functools import cache

import numpy as np
import pytest

from atipscal import atipscal
from atipscal.simulate.score import score

from ...support import read


@pytest.fixture(scope="session")
def clean_error(master, tmp_path_factory):
    """The target's error in micrometres on the untouched set, with the table and without."""

    @cache
    def measure(recipe, **changes):
        ms, truth = master(recipe, **changes)
        table = tmp_path_factory.mktemp("clean") / "clean.atips"
        atipscal(ms, table)
        return score(truth, ms, [table]).rms_um, score(truth, ms).rms_um

    return measure


@pytest.fixture
def spoilt(observed, master, clean_error, tmp_path):
    """`spoilt(spoil, recipe)` runs the task on a spoilt copy, and applies the table to the untouched set.

    The error may be `within` times the clean table's; with `within=None` it need only do no harm.
    """

    def run(spoil, recipe="wvr", within=1.15, options=None, **changes):
        (ms, truth), table = observed(recipe, **changes), tmp_path / "obs.atips"
        result = atipscal(spoil(ms) or ms, table, **options or {})
        assert np.abs(read(table, "CPARAM")) == pytest.approx(1, abs=1e-6)
        left, (best, without) = score(truth, master(recipe, **changes)[0], [table]), clean_error(recipe, **changes)
        assert left.flagged == 0
        assert left.rms_um <= (within * best if within else 1.03 * without)
        return result

    return run
