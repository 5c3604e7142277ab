"""Let Ctrl-C come out as a KeyboardInterrupt, at a moment when the work can be undone.

Raised inside CASA's C++, it turns into a SystemError or is lost. Raised inside an import, it leaves half a module.
So there it is put off until that call returns.
"""

import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import CodeType, FrameType
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])
Handler = Callable[[int, FrameType | None], Any]

_ATOMIC_PACKAGES = ("casatools", "importlib")
_atomic_functions: set[CodeType] = set()


class Terminated(KeyboardInterrupt):
    """SIGTERM, which the command line answers as it does Ctrl-C."""


def atomic(function: Function) -> Function:
    """Mark a short function that `deferred` lets run to its end."""
    _atomic_functions.add(function.__code__)
    return function


@contextmanager
def deferred(signum: int = signal.SIGINT) -> Iterator[None]:
    """Inside, the signal's handler waits for any call of CASA, import or `atomic` function to return."""
    handler = signal.getsignal(signum)
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or not callable(handler) or isinstance(handler, _DeferringHandler):
        yield
        return
    deferring = _DeferringHandler(handler)
    try:
        signal.signal(signum, deferring)
        yield
    except (Exception, KeyboardInterrupt) as error:
        if deferring.interrupt is None:
            raise
        traceback.clear_frames(error.__traceback__)  # a prompt keeps the traceback, and with it any open table
        for frame in deferring.waited_for:
            with suppress(RuntimeError):  # a generator that is still suspended
                frame.clear()
    finally:
        signal.signal(signum, handler)
    if deferring.interrupt is not None:  # even if a library has swallowed it, or raised another error
        raise deferring.interrupt from None


@contextmanager
def unwinding_on_sigterm() -> Iterator[None]:
    """For a process of our own: SIGTERM undoes the work in hand before it ends the process."""

    def terminate(_signum: int, _frame: FrameType | None) -> None:
        raise Terminated

    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    try:
        signal.signal(signal.SIGTERM, terminate)
        with deferred(signal.SIGTERM):
            yield
    except Terminated:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def raise_if_swallowed() -> None:
    """Call this before a step that cannot be undone. Python drops an interrupt that falls in a `__del__`."""
    for signum in (signal.SIGINT, signal.SIGTERM):
        handler = signal.getsignal(signum)
        if isinstance(handler, _DeferringHandler) and handler.interrupt is not None:
            raise handler.interrupt


class _DeferringHandler:
    def __init__(self, handler: Handler) -> None:
        self._handler = handler
        self._callers = set(_stack(sys._getframe()))  # the user's script may itself be in the middle of an import
        self.interrupt: KeyboardInterrupt | None = None
        self.waited_for: list[FrameType] = []  # they have returned, but their variables may hold a table

    def __call__(self, signum: int, frame: FrameType | None) -> None:
        if isinstance(sys.exc_info()[1], KeyboardInterrupt) and self.interrupt is not None:
            return  # a second Ctrl-C would only cut the cleaning up short
        stack = [inner for inner in _stack(frame) if inner not in self._callers]
        atomic_frames = [inner for inner in stack if _is_atomic(inner)]
        if not atomic_frames:
            self._handle(signum, frame)
            return

        def on_return(returning: FrameType, event: str, _value: object) -> None:
            if event == "return" and returning is atomic_frames[-1]:
                sys.setprofile(None)
                self.waited_for = stack[: stack.index(returning) + 1]
                self._handle(signum, returning)

        sys.setprofile(on_return)

    def _handle(self, signum: int, frame: FrameType | None) -> None:
        try:
            self._handler(signum, frame)
        except KeyboardInterrupt as interrupt:
            self.interrupt = interrupt
            raise


def _stack(frame: FrameType | None) -> Iterator[FrameType]:
    """From the innermost frame outwards."""
    while frame is not None:
        yield frame
        frame = frame.f_back


def _is_atomic(frame: FrameType) -> bool:
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    return package in _ATOMIC_PACKAGES or frame.f_code in _atomic_functions
