"""Start CASA offline, on a bare machine too, without writing any configuration."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType


@cache
def configure() -> bool:
    """Point this process at the casadata package if the user's CASA has no measures data; say whether it did."""
    if "casatools" in sys.modules:
        return False
    argv, sys.argv = sys.argv, sys.argv[:1]  # casaconfig would take the host program's flags for its own
    try:
        with redirect_stdout(sys.stderr):  # what a config.py prints must not end up in a pipeline's JSON
            from casaconfig import config
    finally:
        sys.argv = argv
    places = [config.measurespath, *config.datapath]
    if any(place and Path(place, "geodetic", "IERSeop2000").exists() for place in places):
        return False
    try:
        import casadata
    except ImportError:
        return False  # CASA's own message then says what is missing
    config.measurespath = casadata.datapath
    config.datapath = [casadata.datapath, *(place for place in config.datapath if Path(place).is_dir())]
    config.measures_auto_update = config.data_auto_update = False
    return True


@cache
def casatools() -> ModuleType:
    """The casatools module, imported with its downloads off."""
    if "casatools" in sys.modules:
        return sys.modules["casatools"]
    bundled = configure()
    from casaconfig import config

    wanted = config.measures_auto_update, config.data_auto_update
    config.measures_auto_update = config.data_auto_update = False
    try:
        tools = import_module("casatools")
    finally:
        config.measures_auto_update, config.data_auto_update = wanted
    if bundled:
        _spend_leap_second_warning(tools)
    return tools


def _spend_leap_second_warning(tools: ModuleType) -> None:
    """CASA calls casadata's leap-second table out of date, once, from its age alone. Let it say so unheard."""
    measures = tools.measures()
    with no_stderr():
        measures.measure(measures.epoch("utc", {"value": 60000.0, "unit": "d"}), "tai")
    measures.done()


@contextmanager
def no_stderr() -> Iterator[None]:
    kept = os.dup(2)
    try:
        with tempfile.TemporaryFile() as sink:
            os.dup2(sink.fileno(), 2)
            yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)


def casatasks() -> ModuleType:
    """The casatasks module. It takes seconds to import, so neither of our tasks uses it."""
    casatools()
    return import_module("casatasks")
