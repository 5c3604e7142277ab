"""Figure 1, and what the paper's three predictions imply. The absorption is ATM's, as the paper gives none."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import trapezoid

from ..casa import atm
from ..physics import paper
from ..records import LIGHT_M_S, Array

GHZ = np.arange(72.0, 116.0)  # the array's tuning range
QUOTED_GHZ = (72.0, 90.0, 115.0)
HEIGHT_M = np.linspace(0, 20e3, 401)
WEATHER = atm.Weather(height_m=0.0, kelvin=287.0, hpa=1013.25, humidity=41.8)  # that is 5 g/m3
PREDICTIONS = ((281.0, 202.0), (278.0, 197.0), (279.0, 208.0))  # kelvins, and degrees per kelvin


@dataclass(frozen=True)
class Curves:
    """Each array is [frequency]. All but the last are in degrees per kelvin."""

    approximate: Array  # equation 7 with the absorption at the ground
    exact: Array  # equations 3 and 5
    column: Array  # equation 7 with the column's mean absorption, as the task uses it
    absorption_m2_kg: Array  # that mean


def curves() -> Curves:
    profile = atm.read_profile(WEATHER, 1e9 * GHZ)
    (kelvin, density), rows = paper.standard_atmosphere(HEIGHT_M), []
    for hz, by_layer in zip(profile.frequency_hz, profile.wet):
        absorption = np.interp(HEIGHT_M, profile.height_m, by_layer)
        mean = trapezoid(absorption * density, HEIGHT_M) / trapezoid(density, HEIGHT_M)
        approximate, exact = paper.phase_per_kelvin(LIGHT_M_S / hz, HEIGHT_M, absorption)
        column = paper.phase_from_brightness(LIGHT_M_S / hz, kelvin[0], mean, 1.0)
        rows.append([*np.degrees(np.array([approximate, exact, column])), mean])
    return Curves(*np.transpose(rows))


def summary(found: Curves) -> list[dict[str, Any]]:
    return [
        {
            "frequency_ghz": GHZ[i],
            "approximate_degrees_per_k": found.approximate[i],
            "column_degrees_per_k": found.column[i],
            "exact_degrees_per_k": found.exact[i],
            "atm_m2_kg": found.absorption_m2_kg[i],
            "implied_m2_kg": [paper.implied_absorption(LIGHT_M_S / (1e9 * GHZ[i]), *one) for one in PREDICTIONS],
        }
        for i in np.searchsorted(GHZ, QUOTED_GHZ)
    ]


def describe(rows: list[Mapping[str, Any]]) -> list[str]:
    lines = [
        "Figure 1: degrees per kelvin, and the absorption (m2/kg) that 202, 197 and 208 deg/K would need",
        "  GHz  eq. 7, ground  eq. 7, column  exact     ATM  implied",
    ]
    for row in rows:
        lines.append(
            f"  {row['frequency_ghz']:3.0f} {row['approximate_degrees_per_k']:14.0f} "
            f"{row['column_degrees_per_k']:14.0f} {row['exact_degrees_per_k']:6.0f}  {row['atm_m2_kg']:.4f}  "
            + " ".join(f"{value:.4f}" for value in row["implied_m2_kg"])
        )
    return lines
