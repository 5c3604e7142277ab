"""The shapes of cells, which decide how a column is read."""

from pathlib import Path

import numpy as np
import pytest

from atipscal.casa.tables import column, create, opened


@pytest.fixture
def odd_cells():
    """Four rows. The cells of RAGGED are of two shapes, empty, and undefined."""
    path = Path("odd.tab")
    create(path, {"SCALAR": column("float"), "REGULAR": column("float", 2), "RAGGED": column("float", 1)})
    with opened(path, write=True) as table:
        table.append(4, SCALAR=np.arange(4.0), REGULAR=np.arange(40.0).reshape(4, 5, 2))
        for row, length in enumerate((2, 1, 0)):
            table.tool.putcell("RAGGED", row, np.ones(length))
    with opened(path) as table:
        yield table


@pytest.mark.parametrize("name", ["SCALAR", "REGULAR", "RAGGED", "MISSING"])
def test_a_shape_is_that_of_the_cell_once_it_is_read(odd_cells, name):
    for row in range(-1, 5):
        cell = odd_cells.cell(name, row)
        assert odd_cells.cell_shape(name, row) == (None if cell is None else cell.shape)


def test_only_a_column_of_one_shape_is_read_at_once(odd_cells):
    assert odd_cells.shapes("RAGGED") == {(2,), (1,), (0,)}
    assert odd_cells.read_regular("RAGGED") is None
    assert odd_cells.read_regular("SCALAR").tolist() == [0, 1, 2, 3]
    assert odd_cells.read_regular("REGULAR").shape == (4, 5, 2)


def test_channels_are_read_no_further_than_the_last_row(odd_cells):
    whole = odd_cells.read("REGULAR")
    assert np.array_equal(odd_cells.read_channels("REGULAR", range(1, 5, 2), start=1, count=9), whole[1:, 1::2])
    assert np.array_equal(odd_cells.read_channels("REGULAR", range(0, 64, 8)), whole)
