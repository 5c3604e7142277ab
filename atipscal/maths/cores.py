"""Use the machine's cores on whole pieces of work, and not inside each small matrix product."""

import ctypes
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from importlib import import_module
from itertools import product
from typing import Any, TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

MOST_THREADS = 2  # each holds a piece's arrays, and more would mostly wait for Python's lock
LINKED_TO_BLAS = ("numpy.linalg._umath_linalg", "scipy.linalg.cython_blas")


def each(function: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
    """As `map`, on several threads. `function` must not call CASA, which serves one thread; `items` may."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if (count := min(cores, MOST_THREADS)) == 1:
        yield from map(function, items)
        return
    running: deque[Future[Outcome]] = deque()
    with ThreadPoolExecutor(count) as threads:
        for item in items:
            running.append(threads.submit(copy_context().run, function, item))
            if len(running) > count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """numpy and scipy each bring an OpenBLAS, and the idle threads of one take the cores from the other."""
    before = [(put, get()) for get, put in _blas_controls()]
    try:
        for put, _ in before:
            put(1)
        yield
    finally:
        for put, count in before:
            put(count)


@cache
def _blas_controls() -> list[tuple[Any, Any]]:
    """The functions that get and set each OpenBLAS's number of threads. Another BLAS is left as it is."""
    libraries = [ctypes.CDLL(import_module(name).__file__) for name in LINKED_TO_BLAS]
    return [
        (library[name.format("get")], library[name.format("set")])
        for library, prefix, suffix in product(libraries, ("", "scipy_"), ("", "64_"))
        if hasattr(library, (name := f"{prefix}openblas_{{}}_num_threads{suffix}").format("get"))
    ]
