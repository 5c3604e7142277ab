"""The index accounts for every row, in whatever order a set keeps them."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from atipscal import atipscal
from atipscal.casa import index, tables
from atipscal.simulate.dataset import write_ms
from atipscal.simulate.layout import tidy

from ..support import edit, gains, keep_rows, read, where

KEYS = {"description": "DATA_DESC_ID", "field": "FIELD_ID", "scan": "SCAN_NUMBER", "observation": "OBSERVATION_ID"}
ANTENNAS = 5
ORDERS = {  # the last column sorts first
    "by baseline": ["ANTENNA2", "ANTENNA1", "DATA_DESC_ID", "TIME"],
    "by antenna, then spw": ["ANTENNA2", "DATA_DESC_ID", "ANTENNA1", "TIME"],
    "by spw": ["ANTENNA2", "ANTENNA1", "TIME", "DATA_DESC_ID"],
    "at random in each integration": ["STATE_ID", "TIME"],
}


def main_table(rng, order, missing):
    """The columns of a set with autocorrelations, of which a share of the rows is `missing`."""
    one, two = np.triu_indices(ANTENNAS)
    integration, description, baseline = rng.permutation(np.indices((12, 2, len(one))).reshape(3, -1), axis=1)
    columns = {
        "TIME": 5e9 + 3.0 * integration,
        "INTERVAL": np.full(len(baseline), 3.0),
        "DATA_DESC_ID": description,
        "FIELD_ID": integration // 4 % 2,
        "SCAN_NUMBER": integration // 4,
        "STATE_ID": 0 * integration,
        "OBSERVATION_ID": (integration >= rng.integers(13)).astype(int),
        "ANTENNA1": one[baseline],
        "ANTENNA2": two[baseline],
    }
    rows = np.lexsort([columns[name] for name in ORDERS[order]])
    rows = rows[rng.random(len(rows)) >= missing]
    return {name: values[rows] for name, values in columns.items()}


def runs_of(columns):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "main")
        kinds = {name: "double" if values.dtype == float else "int" for name, values in columns.items()}
        tables.create(path, {name: tables.column(kind) for name, kind in kinds.items()})
        with tables.opened(path, write=True) as table:
            table.append(len(columns["TIME"]), **columns)
            return index.read_index(table, ANTENNAS, [0, 1], 2).runs


@given(st.integers(0, 2**32), st.sampled_from(list(ORDERS)), st.sampled_from([0, 0.2]), st.integers(7, 400))
def test_each_row_is_in_one_run_that_has_its_keys(seed, order, missing, rows_at_once):
    columns = main_table(np.random.default_rng(seed), order, missing)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(index, "INDEXED_ROWS", rows_at_once)
        runs = runs_of(columns)
    rows, auto = runs.rows(), runs.each_row(runs.auto)
    assert np.array_equal(runs.first, rows[np.cumsum(runs.length) - runs.length])
    assert np.array_equal(runs.stop - 1, rows[np.cumsum(runs.length) - 1])
    # A run of autocorrelations may span those of another description.
    belongs = ~auto | (columns["DATA_DESC_ID"][rows] == runs.each_row(runs.description))
    assert np.array_equal(np.sort(rows[belongs]), np.arange(len(columns["TIME"])))
    assert np.array_equal(auto, columns["ANTENNA1"][rows] == columns["ANTENNA2"][rows])
    for name, column in (KEYS | {"time_s": "TIME"}).items():
        assert np.array_equal(runs.each_row(getattr(runs, name))[belongs], columns[column][rows[belongs]])


def test_interleaved_autocorrelations_add_one_run_to_an_integration():
    runs = runs_of(main_table(np.random.default_rng(0), "by baseline", missing=0))
    assert (~runs.auto).sum() == runs.auto.sum() == 12 * 2
    assert len({id(skipped) for skipped in runs.skipped}) == 2


def test_a_set_sorted_by_baseline_gives_the_same_table(observed):
    ms, _ = observed("autocorr", power_dump_s=2.0, dump_s=2.0, lag_s=0.0, cycles=3)
    edit(ms, "FLAG", True, where(ms, lambda get: get("ANTENNA1") != get("ANTENNA2"), ANTENNA2=3, SCAN_NUMBER=2))
    assert atipscal(ms, "as_written")["applied"]
    keep_rows(ms, np.lexsort([read(ms, name) for name in ORDERS["by baseline"]]))
    assert np.count_nonzero(np.diff(read(ms, "ANTENNA1") == read(ms, "ANTENNA2"))) > 4 * len(set(read(ms, "TIME")))
    assert atipscal(ms, "sorted")["applied"]
    assert np.abs(gains("sorted") - gains("as_written")).max() < 1e-4


def test_a_set_stored_as_the_importers_do_gives_the_same_table(master):
    ms, truth = master("syspower")
    write_ms(truth, Path("imported.ms"), replace(tidy(truth), stored_as_imported=True))
    with tables.opened(Path("imported.ms")) as main:
        storage = {tuple(manager["COLUMNS"]): manager["TYPE"] for manager in main.tool.getdminfo().values()}
    assert (storage["TIME",], storage["WEIGHT",]) == ("IncrementalStMan", "TiledShapeStMan")
    assert atipscal(ms, "plain")["applied"] and atipscal("imported.ms", "imported")["applied"]
    assert np.array_equal(gains("imported"), gains("plain"))
