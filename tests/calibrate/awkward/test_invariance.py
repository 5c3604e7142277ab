"""The table does not depend on row order, antenna numbering or the units of uncalibrated power."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from atipscal import atipscal

from ...support import edit, gains, keep_rows, read, where

FEW = settings(max_examples=4)
SEEDS = st.integers(0, 2**32 - 1)


def table_of(ms):
    assert atipscal(ms, "obs.atips", overwrite=True)["applied"]
    found = gains("obs.atips")
    assert np.abs(found) == pytest.approx(1, abs=1e-6)
    return found


@FEW
@given(seed=SEEDS)
def test_row_order(master, observed, seed):
    ms, _ = observed("sample")
    keep_rows(ms, np.random.default_rng(seed).permutation(where(ms)))
    assert table_of(ms) == pytest.approx(table_of(master("sample")[0]), abs=1e-4)


@FEW
@given(number=st.permutations(range(5)).map(np.array))
def test_antenna_numbering(master, observed, number):
    ms, _ = observed("sample")
    keep_rows(ms / "ANTENNA", np.argsort(number))
    for column in ("ANTENNA1", "ANTENNA2"):
        edit(ms, column, number[read(ms, column)])
    assert table_of(ms)[:, number] == pytest.approx(table_of(master("sample")[0]), abs=2e-3)


@FEW
@given(seed=SEEDS, exponent=st.integers(-12, 12))
def test_units_of_power(master, observed, seed, exponent):
    ms, _ = observed("sample")
    rows = where(ms, lambda get: get("ANTENNA1") == get("ANTENNA2"))
    unit = 10.0**exponent * np.random.default_rng(seed).uniform(0.1, 10, (5, 1, 2))
    edit(ms, "DATA", lambda old: old * unit[read(ms, "ANTENNA1", rows)], rows)
    assert table_of(ms) == pytest.approx(table_of(master("sample")[0]), abs=2e-3)
