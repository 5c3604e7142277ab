"""Sizes past which input is refused rather than left to exhaust memory."""

from .errors import AtipscalError

ANTENNAS = 1024
EXECUTIONS = 200
SPAN_S = 7 * 86400.0  # of one execution
POWER_VALUES = 500_000_000  # streams x times x antennas, in one execution
TEXT_BYTES = 2**31
EARLIEST_S, LATEST_S = 33282 * 86400.0, 124593 * 86400.0  # 1950 and 2200


def check(what: str, size: float, limit: float, advice: str) -> None:
    if size > limit:
        raise AtipscalError(f"Too many {what}: {size:,.0f}, and the limit is {limit:,.0f}. {advice}")
