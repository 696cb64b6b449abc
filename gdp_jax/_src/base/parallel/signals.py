"""Ctrl-C and SIGTERM as requests to wind up, so that what was found is kept.

The call then raises `KeyboardInterrupt` or `SystemExit(143)`, with what it found as `result`.
"""

import contextlib
import ctypes
import dataclasses
import functools
import os
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_ACTION_BYTES = 512
"""More than any system's `struct sigaction`, which is only ever copied whole."""


class _Handler:
    """What handles a signal now. Python cannot see a handler that was installed from C."""

    def __init__(self, number: int) -> None:
        self.number, self.in_python = number, signal.getsignal(number)
        self._action = ctypes.create_string_buffer(_ACTION_BYTES)
        self._sigaction(None, self._action)
        address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(
            ("PyOS_getsig", ctypes.pythonapi)
        )
        self.is_from_c = self.in_python == signal.SIG_DFL and bool(address(number))

    def _sigaction(self, new: Any, old: Any) -> None:
        if os.name == "posix":
            ctypes.CDLL(None).sigaction(int(self.number), new, old)

    def restore(self) -> None:
        """Put it back."""
        signal.signal(self.number, self.in_python)
        self._sigaction(self._action, None)


@dataclasses.dataclass
class Request:
    """Whether to wind up."""

    number: int = 0
    """The signal that asked, or 0. SIGTERM outranks Ctrl-C."""
    replaced: dict[int, _Handler] = dataclasses.field(default_factory=dict)

    def note(self, number: int, _: object) -> None:
        """A second Ctrl-C raises. A second SIGTERM does not, as launchers pass on what ranks also get."""
        if self.number and number == signal.SIGINT:
            raise KeyboardInterrupt
        self.number = max(self.number, number)
        if self.replaced[number].is_from_c:
            # A service such as JAX's for preemption must hear of it in time.
            self.replaced[number].restore()
            signal.raise_signal(number)
            signal.signal(number, self.note)

    def stop(self, result: object) -> None:
        """If a signal came, let the program's own handler hear it, and then raise with the `result`."""
        if not self.number:
            return
        try:
            if self.number not in self.replaced and callable(own := signal.getsignal(self.number)):
                own(self.number, None)
            raise (
                KeyboardInterrupt if self.number == signal.SIGINT else SystemExit(128 + self.number)
            )
        except BaseException as ending:
            ending.result = result  # type: ignore[attr-defined]
            raise


_listening: list[Request] = []


@contextlib.contextmanager
def listening(*numbers: int) -> Iterator[Request]:
    """Take these signals as a request, and then put the user's handlers back.

    Nested calls share one request. Only the main thread gets signals, and one that is ignored stays so.
    """
    if threading.current_thread() is not threading.main_thread():
        yield Request()
        return
    request = _listening[-1] if _listening else Request()
    handlers = [_Handler(number) for number in numbers if number not in request.replaced]
    handlers = [each for each in handlers if each.in_python not in (None, signal.SIG_IGN)]
    _listening.append(request)
    try:
        for handler in handlers:
            request.replaced[handler.number] = handler
            signal.signal(handler.number, request.note)
        yield request
    finally:
        _listening.pop()
        for handler in handlers:
            handler.restore()
            del request.replaced[handler.number]


def stoppable(call: Callable[P, T]) -> Callable[P, T]:
    """A public call that raises, once it has wound up, if a signal came while it was `listening`."""

    @functools.wraps(call)
    def stopping(*args: P.args, **keywords: P.kwargs) -> T:
        try:
            with listening() as request:
                result = call(*args, **keywords)
        except (KeyboardInterrupt, SystemExit) as ending:
            ending.result = None  # type: ignore[union-attr]
            raise
        except Exception:
            request.stop(None)
            raise
        request.stop(result)
        return result

    return stopping
