"""Use two cores on whole pieces of work, and not inside each small matrix product."""

import ctypes
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from importlib import import_module
from itertools import product
from typing import Any, TypeVar

import numpy as np

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Fetch = Callable[[Iterator[Item]], Iterator[Item]]

AHEAD = 4  # items that are fetched before they are asked for
REUSED_BYTES = 2**24
LINKED_TO_BLAS = ("numpy.linalg._umath_linalg", "scipy.linalg.cython_blas")


def each(function: Callable[[Item], Outcome], items: Sequence[Item]) -> Iterator[Outcome]:
    """As `map`, two at a time. `function` must not call CASA, which serves one thread at a time.

    Each thread holds an item's arrays, and more than two would mostly wait for Python's lock.
    """
    with ThreadPoolExecutor(1) as helper:
        for number in range(1, len(items), 2):
            earlier = helper.submit(copy_context().run, function, items[number - 1])
            later = function(items[number])
            yield earlier.result()
            yield later
            del earlier, later
    if len(items) % 2:
        yield function(items[-1])


def consume(function: Callable[[Item], object], items: Iterable[Item]) -> None:
    """Hand each item in turn to `function` on a second thread, while this one fetches the next, as from CASA."""
    with ThreadPoolExecutor(1) as helper:
        busy = None
        for item in items:
            if busy:
                busy.result()
            busy = helper.submit(copy_context().run, function, item)
        if busy:
            busy.result()


@contextmanager
def fetching() -> Iterator[Fetch[Any]]:
    """Gives a function that starts to draw an iterator's next few items on a second thread, and returns them in turn.

    All the iterators share that thread, so they may call CASA, provided that nothing else does meanwhile.
    """
    helper, end = ThreadPoolExecutor(1), object()

    def fetch(items: Iterator[Any]) -> Iterator[Any]:
        def ask() -> Future[Any]:
            return helper.submit(copy_context().run, lambda: next(items, end))

        def in_turn() -> Iterator[Any]:
            while True:
                asked.append(ask())
                if (item := asked.popleft().result()) is end:
                    return
                yield item

        asked = deque(ask() for _ in range(AHEAD))  # now, as a generator would wait for its first use
        return in_turn()

    try:
        yield fetch
    finally:
        helper.shutdown(cancel_futures=True)


def keep_freed_memory() -> None:
    """Fresh pages are slow to get. Once it has freed a block this large, glibc reuses smaller ones."""
    np.empty(REUSED_BYTES, np.uint8)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """numpy and scipy each bring an OpenBLAS, and the idle threads of one take the cores from the other."""
    before = [(put, get()) for get, put in _blas_controls()]
    try:
        for put, _ in before:
            put(1)
        yield
    finally:
        for put, threads in before:
            put(threads)


@cache
def _blas_controls() -> list[tuple[Any, Any]]:
    """The functions that get and set each OpenBLAS's number of threads. Another BLAS is left as it is."""
    libraries = [ctypes.CDLL(import_module(name).__file__) for name in LINKED_TO_BLAS]
    return [
        (library[name.format("get")], library[name.format("set")])
        for library, prefix, suffix in product(libraries, ("", "scipy_"), ("", "64_"))
        if hasattr(library, (name := f"{prefix}openblas_{{}}_num_threads{suffix}").format("get"))
    ]
