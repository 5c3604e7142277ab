"""Where each field lies on the sky, a planet or a comet included."""

from dataclasses import dataclass

import erfa
import numpy as np

from ..records import Array
from .tables import Table, opened

# B1950 and apparent places are within a degree of J2000, which is near enough for an air mass.
EQUATORIAL = ("J2000", "ICRS", "APP", "B1950", "B1950_VLA", "JMEAN", "JTRUE", "TOPO")


@dataclass(frozen=True)
class Ephemeris:
    time_s: Array  # [time], increasing
    radec: Array  # [time, 2], radians, unwrapped, with the field's own offset

    def at(self, time_s: Array) -> Array:
        """Radians [time, 2]; NaN outside the table."""
        return np.stack([np.interp(time_s, self.time_s, angle, np.nan, np.nan) for angle in self.radec.T], axis=-1)


def read(fields: Table) -> tuple[Array, dict[int, Ephemeris]]:
    """J2000 radians [field, 2], NaN where unknown, and the moving fields' paths. Those are put at their middles."""
    cells = [fields.cell("PHASE_DIR", row) for row in range(fields.rows)]
    stated = np.array([np.full(2, np.nan) if cell is None else cell.reshape(-1, 2)[0] for cell in cells])
    known, frame = np.isfinite(stated).all(axis=1) & stated.any(axis=1), _frames(fields)
    radec = np.where((known & np.isin(frame, EQUATORIAL))[:, None], stated, np.nan)
    galactic = known & (frame == "GALACTIC")
    radec[galactic] = np.transpose(erfa.g2icrs(*stated[galactic].T))
    moving = {}
    numbers = fields.read("EPHEMERIS_ID") if "EPHEMERIS_ID" in fields.columns else np.zeros(0)
    for number in np.unique(numbers[numbers >= 0]):
        radec[numbers == number] = np.nan  # only an offset from the ephemeris
        if (body := _ephemeris(fields, number)) is not None:
            for field in np.flatnonzero(numbers == number).tolist():
                offset = np.nan_to_num(stated[field]) / [np.cos(body.radec[:, 1].mean()), 1]
                moving[field] = Ephemeris(body.time_s, body.radec + offset)
                radec[field] = moving[field].radec[len(body.time_s) // 2]
    return radec, moving


def _frames(fields: Table) -> Array:
    """[field]. The importers give each row its own frame, as a code in another column."""
    info = fields.tool.getcolkeywords("PHASE_DIR").get("MEASINFO", {})
    if info.get("VarRefCol") in fields.columns and {"TabRefCodes", "TabRefTypes"} <= info.keys():
        names = dict(zip(info["TabRefCodes"].tolist(), info["TabRefTypes"]))
        return np.array([names.get(code, code) for code in fields.read(info["VarRefCol"]).tolist()], str)
    return np.full(fields.rows, info.get("Ref", "J2000"))


def _ephemeris(fields: Table, number: int) -> Ephemeris | None:
    """The table that EPHEMERIS_ID names is FIELD/EPHEM<id>_*.tab, with days and degrees."""
    for path in sorted(fields.path.glob(f"EPHEM{number}_*.tab/table.dat")):
        with opened(path.parent) as table:
            if table.rows and {"MJD", "RA", "DEC"} <= set(table.columns):
                days, order = np.unique(table.read("MJD"), return_index=True)
                radec = np.radians([table.read("RA"), table.read("DEC")]).T[order]
                return Ephemeris(days * 86400, np.unwrap(radec, axis=0))
    return None
