"""A virtual model, as `setjy` and `ft` leave by default: a recipe in place of a MODEL_DATA column.

Only `mstransform` hands its values out. It works here on a scratch copy of one spw's modelled rows at a time.
"""

import re
import shutil
import tempfile
from math import prod
from pathlib import Path

import numpy as np

from ..errors import AtipscalError
from ..files import output
from ..records import Array
from . import log
from .runs import Runs
from .tables import Table, opened, subtable, subtable_path, tools

# What a model needs. The other subtables stay empty in the copy, as POINTING and SYSPOWER can be huge.
DESCRIBING = (
    *("ANTENNA", "DATA_DESCRIPTION", "FEED", "FIELD", "OBSERVATION"),
    *("POLARIZATION", "PROCESSOR", "SOURCE", "SPECTRAL_WINDOW", "STATE"),
)
ROW_BYTES, VALUE_BYTES = 200, 27  # of scratch space: the copy with its data columns and flags, and the model
_KEYWORD = re.compile(r"definedmodel_field_(\d+)")


class VirtualModel:
    def __init__(self, ms: Table, runs: Runs) -> None:
        with subtable(ms, "SOURCE") as sources:
            keywords = [*ms.tool.keywordnames(), *(sources.tool.keywordnames() if sources else [])]
        fields = [int(match[1]) for keyword in keywords if (match := _KEYWORD.fullmatch(keyword))]
        self._ms, self._runs = ms, runs[np.isin(runs.field, fields) & ~runs.auto]
        self._runs = self._runs[np.argsort(self._runs.first)]
        self._scratch: tempfile.TemporaryDirectory[str] | None = None
        self._fields = np.zeros(0, int)
        self._rows, self._places = np.zeros(0, int), np.zeros(0, int)  # in the set, and in the latest prediction

    def read(self, rows: Array) -> Array | None:
        """Values [row, channel, product] for rows of one data description; one where a row has no model."""
        if not len(self._runs):
            return None
        run = np.searchsorted(self._runs.first, rows, side="right") - 1
        modelled = (run >= 0) & (rows < self._runs.stop[run])
        if not modelled.any():
            return None
        if not np.isin(rows[modelled], self._rows).all():
            # Only the fields asked for: imaging leaves a model of the target too, which is most of the data.
            asked = self._runs[run[modelled]]
            self._fields = np.union1d(self._fields, asked.field)
            like = (self._runs.description == asked.description[0]) & np.isin(self._runs.field, self._fields)
            try:
                self._predict(self._runs[like].rows())
            except (AtipscalError, RuntimeError, OSError) as error:
                log.assume(f"the calibrators are points, as CASA cannot compute their virtual model: {error}")
                self._runs = self._runs[np.zeros(0, int)]
                return None
        places = self._places[np.searchsorted(self._rows, rows[modelled])]
        with opened(self._folder / "model.ms") as predicted, predicted.select(places) as some:
            known = some.read("DATA")
        values = np.ones((len(rows), *known.shape[1:]), np.complex64)
        values[modelled] = known
        return values

    def close(self) -> None:
        if self._scratch is not None:
            self._scratch.cleanup()

    @property
    def _folder(self) -> Path:
        self._scratch = self._scratch or tempfile.TemporaryDirectory(prefix="atipscal-")
        return Path(self._scratch.name)

    def _predict(self, rows: Array) -> None:
        log.progress("computing the virtual model")
        copy, model = self._folder / "rows.ms", self._folder / "model.ms"
        for path in (copy, model):
            shutil.rmtree(path, ignore_errors=True)
        self._copy(rows, copy)
        tool = tools.mstransformer()
        try:
            paths = {"inputms": str(copy), "outputms": str(model)}
            tool.config(paths | {"datacolumn": "MODEL", "realmodelcol": True, "reindex": False})
            tool.open()
            tool.run()
        finally:
            tool.done()
        with opened(copy) as asked, opened(model) as given:
            if given.rows != asked.rows:
                raise RuntimeError(f"it gave {given.rows} rows for {asked.rows}")
            self._rows, self._places = rows, _order(given)[np.argsort(_order(asked))]

    def _copy(self, rows: Array, to: Path) -> None:
        with self._ms.select(rows) as some:
            output.check_room(to, len(rows) * (ROW_BYTES + VALUE_BYTES * max(map(prod, some.shapes("FLAG")))))
            some.tool.copy(str(to), deep=True, valuecopy=True, norows=True, returnobject=True).close()
            for name in DESCRIBING:
                if source := subtable_path(self._ms, name):
                    shutil.rmtree(to / name, ignore_errors=True)
                    shutil.copytree(source, to / name, copy_function=shutil.copyfile)  # with images and ephemerides
            for folder in (path for path in to.rglob("*") if path.is_dir()):
                folder.chmod(0o700)
            with opened(to, write=True) as copy:
                if unused := [name for name in ("MODEL_DATA", "WEIGHT_SPECTRUM") if name in copy.columns]:
                    copy.tool.removecols(unused)
            some.tool.copyrows(str(to))


def _order(table: Table) -> Array:
    """`mstransform` sorts the rows its own way."""
    return np.lexsort([table.read(name) for name in ("ANTENNA2", "ANTENNA1", "TIME", "FIELD_ID")])
