"""The command's exit codes."""

from enum import IntEnum


class Exit(IntEnum):
    APPLIED = 0  # or simply done, for a command that judges nothing
    FAILED = 1  # a fault of the program; Python's own code for one
    REFUSED = 2  # argparse's own code for a wrong command line
    DECLINED = 3
    INTERRUPTED = 130
