"""The state that the CASA shell keeps for inp and go. Outside that shell, the main module stands in."""

import sys
from typing import Any

_STACK = "casashell.private.stack_manip"  # loaded by the shell itself, so never imported here


def variables() -> dict[str, Any]:
    """The globals of the prompt, or of the script that the shell is running."""
    found = sys.modules[_STACK].find_frame() if _STACK in sys.modules else None
    return vars(sys.modules["__main__"]) if found is None else found


def make_current(task: object) -> None:
    """Make this the task that a bare `inp`, `go` or `tput` means."""
    state = sys.modules[_STACK].find_local("casa_inp_go_state") if _STACK in sys.modules else None
    if state is not None:
        state["last"] = task
