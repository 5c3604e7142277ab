"""Routines that exist only to save time give what the plain ones do."""

import os
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from atipscal.maths import cores, likelihood
from atipscal.maths.tabulated import TABLE_COST, tabulated

from ..support import RNGS


@given(RNGS, st.floats(-1, 1))
def test_a_table_gives_the_function_to_eight_digits(rng, power):
    values, asked = np.exp(rng.uniform(2, 12, (2, TABLE_COST))), []

    def function(values):
        asked.append(values.size)
        return (1 + values ** (5 / 6)) ** power

    found = tabulated(function, values)
    assert sum(asked) < values.size / 4
    assert np.abs(found / function(values) - 1).max() < 1e-8


@given(RNGS, st.sampled_from([1, 5, likelihood.DIRECTLY + 1, 300]))
def test_the_whitener_inverts_the_lower_factor(rng, size):
    draws = rng.standard_normal((size, 2 * size))
    covariance = draws @ draws.T
    assert np.allclose(likelihood.whitener(covariance) @ np.linalg.cholesky(covariance), np.eye(size))


def test_work_on_several_threads_keeps_its_order_and_its_errors():
    assert list(cores.each(lambda n: sum(range(n)), [10**6, 3, 10**5, 2])) == [499999500000, 3, 4999950000, 1]
    with pytest.raises(ZeroDivisionError):
        list(cores.each(lambda n: 1 / n, [1, 0, 2, 3, 4]))


def test_every_item_is_consumed_in_turn_and_an_error_is_passed_on():
    seen = []
    cores.consume(seen.append, iter(range(50)))
    assert seen == list(range(50))
    for items in ([0, 1], [1, 0]):
        with pytest.raises(ZeroDivisionError):
            cores.consume(lambda n: 1 / n, items)


def test_fetching_keeps_the_order_on_one_other_thread_and_runs_little_ahead():
    drawn = []

    def items(name):
        for number in range(50):
            drawn.append((name, threading.get_ident()))
            yield number

    with cores.fetching() as fetch:
        waiting = fetch(items("waiting"))
        assert list(fetch(items("taken"))) == list(range(50))
        assert [name for name, _ in drawn].count("waiting") == cores.AHEAD
        assert list(waiting) == list(range(50))
    assert len({thread for _, thread in drawn} - {threading.get_ident()}) == 1


def test_an_error_is_passed_on_and_no_fetch_outlives_the_block():
    """Or a table would be closed while CASA still reads it."""
    busy = []

    def slow():
        while True:
            busy.append(True)
            time.sleep(0.02)
            yield busy.pop()

    def fail():
        with cores.fetching() as fetch:
            failing = fetch(1 / number for number in (1, 0))
            next(fetch(slow()))
            list(failing)

    with pytest.raises(ZeroDivisionError):
        fail()
    assert not busy


@pytest.mark.skipif(sys.platform != "linux" or os.cpu_count() == 1, reason="needs the wheels' OpenBLAS and two cores")
def test_blas_gets_its_threads_back():
    program = """
from atipscal.maths import cores
with cores.one_blas_thread():
    print(*(get() for get, _ in cores._blas_controls()))
print(*(get() for get, _ in cores._blas_controls()))
"""
    said = subprocess.check_output([sys.executable, "-c", program], env=os.environ | {"OPENBLAS_NUM_THREADS": "2"})
    assert said.split() == [b"1", b"1", b"2", b"2"]
