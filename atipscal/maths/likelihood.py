"""Fit the parameters of covariance matrices to sample covariances, by Fisher's scoring."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import lapack

from ..records import Array

STEP = 1e-4  # of a parameter, for its derivative
LONGEST_STRIDE = 1.5  # parameters are logarithms or of order one, and the quadratic picture holds no further
SETTLED = 0.3  # in log likelihood: far below what the data can tell
MOST_ROUNDS = 12
DIRECTLY = 128  # rows of a factor that is too small to be worth halving

Model = Callable[[Array], Sequence[Array]]


def whitener(covariance: Array) -> Array:
    """The inverse of the lower Cholesky factor."""
    factor, failed = lapack.dpotrf(covariance.T, lower=False)  # transposed, as LAPACK goes by columns
    if failed:
        raise np.linalg.LinAlgError("not positive definite")
    _invert_lower(factor.T)
    return factor.T


def _invert_lower(factor: Array) -> None:
    """In place, by halves: products are quicker than LAPACK's own routine, and let other threads run."""
    if len(factor) <= DIRECTLY:
        factor[:] = lapack.dtrtri(factor.T, lower=False)[0].T
        return
    half = len(factor) // 2
    _invert_lower(factor[:half, :half])
    _invert_lower(factor[half:, half:])
    factor[half:, :half] = -(factor[half:, half:] @ factor[half:, :half] @ factor[:half, :half])


def cost(covariance: Array, seen: Array) -> float:
    """Minus the log likelihood of one draw, where draws have the mean outer product `seen`."""
    try:
        white = whitener(covariance)
    except np.linalg.LinAlgError:
        return np.inf
    return float(((white @ seen) * white).sum() / 2 - np.log(np.diag(white)).sum())


def fit(
    model: Model, seen: Sequence[Array], draws: Sequence[float], start: Array, centre: Array, spread: Array
) -> tuple[Array, Array]:
    """The likeliest parameters under a normal prior of `centre` and `spread`, and their covariance."""

    def total(values: Array, covariances: Sequence[Array]) -> float:
        prior = (((values - centre) / spread) ** 2).sum() / 2
        return float(prior + sum(count * cost(own, sample) for own, sample, count in zip(covariances, seen, draws)))

    values, now = start, model(start)
    lowest = total(values, now)
    for _ in range(MOST_ROUNDS):
        information, slope = np.diag(spread**-2.0), (centre - values) / spread**2
        moved = [model(values + STEP * unit) for unit in np.eye(len(values))]
        for k, (covariance, sample, count) in enumerate(zip(now, seen, draws)):
            white = whitener(covariance)
            changes = white @ np.array([(other[k] - covariance) / STEP for other in moved]) @ white.T
            changes = changes.reshape(len(values), -1)
            information += count / 2 * changes @ changes.T
            slope += count / 2 * changes @ (white @ (sample - covariance) @ white.T).ravel()
        stride, before = np.linalg.solve(information, slope), lowest
        stride /= max(1, np.abs(stride).max() / LONGEST_STRIDE)
        for share in (1, 0.4, 0.1):
            if (height := total(values + share * stride, tried := model(values + share * stride))) < lowest:
                values, now, lowest = values + share * stride, tried, height
                break
        if before - lowest < SETTLED:
            break
    return values, np.linalg.inv(information)
