"""Ground pickup as a function of azimuth and elevation. It is zero at the zenith, where loads count it as receiver."""

import numpy as np

from ..records import Array
from . import geometry

TERMS = 10
AIR_K = 275.0  # an error here changes only what all antennas share


def terms(azimuth: Array, elevation: Array) -> Array:
    """[sample, term]: cos(el)**2 and cos(el)**4, each times 1, cos az, sin az, cos 2az, sin 2az."""
    around = np.stack([np.ones_like(azimuth), *(f(n * azimuth) for n in (1, 2) for f in (np.cos, np.sin))], axis=-1)
    low = np.cos(elevation)[:, None] ** 2
    return np.concatenate([low * around, low**2 * around], axis=-1)


def fit(antenna: Array, azimuth: Array, elevation: Array, kelvin: Array) -> Array:
    """Coefficients [antenna, term] in kelvins, from a sky survey; `antenna` counts from zero.

    The sky's own glow is fitted with them: one opacity for the array, and a level for each antenna.
    """
    from scipy.optimize import minimize_scalar

    airmass = geometry.airmass(elevation)
    groups = [antenna == one for one in range(antenna.max() + 1)]
    designs = [np.column_stack([terms(azimuth[g], elevation[g]), np.ones(g.sum())]) for g in groups]

    def solve(opacity: float) -> tuple[float, Array]:
        left = kelvin - AIR_K * -np.expm1(-opacity * airmass)
        fitted = [np.linalg.lstsq(design, left[g], rcond=None)[0] for design, g in zip(designs, groups)]
        return sum(((left[g] - d @ c) ** 2).sum() for d, g, c in zip(designs, groups, fitted)), np.array(fitted)

    tried = np.linspace(0, 1, 101)  # a thin and a thick sky can both fit roughly, so scan before refining
    rough = tried[np.argmin([solve(opacity)[0] for opacity in tried])]
    best = minimize_scalar(
        lambda t: solve(t)[0], bounds=(rough - 0.01, rough + 0.01), method="bounded", options={"xatol": 1e-7}
    )
    return solve(best.x)[1][:, :TERMS]


def covered(azimuth: Array, elevation: Array) -> bool:
    """Whether one antenna's survey tells every term from the others and from the sky."""
    design = np.column_stack([terms(azimuth, elevation), np.ones(len(azimuth)), geometry.airmass(elevation)])
    return len(design) >= design.shape[1] and np.linalg.cond(design) < 1e4
