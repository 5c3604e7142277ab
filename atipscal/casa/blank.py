"""Make an empty Measurement Set, for the simulator to fill."""

import shutil
import tempfile
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import AtipscalError
from ..records import Array
from . import tables
from .startup import no_stderr

# Limits for speed and memory
TILE_VALUES = 32768

# As in sets from the ALMA and VLA archives. All other columns are stored only where their values change.
IMPORTED_TILED = ("DATA", "FLAG", "FLAG_CATEGORY", "UVW", "WEIGHT", "SIGMA")
IMPORTED_PLAIN = ("ANTENNA1", "ANTENNA2", "DATA_DESC_ID", "FLAG_ROW")


def create(path: Path, cell: tuple[int, int], as_imported: bool = False) -> None:
    """With every required subtable, and tiled visibilities. `cell` counts channels and products.

    `as_imported` gives every other column a file of its own too, of the kind that the importers choose.
    """
    if path.exists():
        raise AtipscalError(f"{path} exists. Choose another name.")
    with tempfile.TemporaryDirectory() as scratch:
        pattern, simulator = Path(scratch, "pattern.ms"), tables.tools.simulator()
        with no_stderr():
            simulator.open(str(pattern))
            simulator.done()
        with tables.opened(pattern) as table:
            described = table.tool.getdesc()
        columns = {
            name: described[name] | _storage(name, as_imported)
            for name in described
            if name.isupper() and name not in ("MODEL_DATA", "CORRECTED_DATA")
        }
        columns["UVW"]["keywords"]["MEASINFO"]["Ref"] = "J2000"
        tiles = {name: _tile(shape) for name, shape in _cell_shapes(*cell).items()}
        tables.create(path, columns, tiles)
        with tables.opened(path, write=True) as main:
            main.tool.putinfo({"type": "Measurement Set", "subType": "", "readme": ""})
            main.tool.putkeyword("MS_VERSION", described["_keywords_"]["MS_VERSION"])
            for name in sorted(file.parent.name for file in pattern.glob("*/table.dat")):
                shutil.copytree(pattern / name, path / name)
                main.tool.putkeyword(name, f"Table: {path / name}")


def _cell_shapes(channels: int, products: int) -> dict[str, list[int]]:
    """Of the columns that the importers tile, in CASA's order."""
    spectra = {"DATA": [products, channels], "FLAG": [products, channels], "FLAG_CATEGORY": [products, channels, 1]}
    return spectra | {"UVW": [3], "WEIGHT": [products], "SIGMA": [products]}


def _tile(cell_shape: list[int]) -> Array:
    """Whole cells, of as many rows as fit."""
    return np.array([*cell_shape, max(1, TILE_VALUES // prod(cell_shape))], np.int32)


def _storage(name: str, as_imported: bool) -> dict[str, str]:
    if not as_imported and name not in ("DATA", "FLAG"):
        return dict.fromkeys(("dataManagerType", "dataManagerGroup"), "StandardStMan")
    kind = "IncrementalStMan"
    if name in IMPORTED_TILED:
        kind = "TiledShapeStMan"
    elif name in IMPORTED_PLAIN:
        kind = "StandardStMan"
    return {"dataManagerType": kind, "dataManagerGroup": name}


def add_subtable(ms: Path, name: str, **columns: dict[str, Any]) -> None:
    """One that is keyed by time and antenna, and by feed and spw unless it is WEATHER."""
    ids = ("ANTENNA_ID",) if name == "WEATHER" else ("ANTENNA_ID", "FEED_ID", "SPECTRAL_WINDOW_ID")
    keys = {"TIME": tables.time_column(), "INTERVAL": tables.column("double", unit="s")}
    tables.create(ms / name, keys | {key: tables.column("int") for key in ids} | columns)
    with tables.opened(ms, write=True) as main:
        main.tool.putkeyword(name, f"Table: {ms / name}")
