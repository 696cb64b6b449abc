"""Ctrl-C and SIGTERM as requests to wind up, so that what was found is kept.

SIGTERM is only put off. The next search in the process passes it to whatever would have handled it.
"""

import contextlib
import ctypes
import dataclasses
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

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
    """The first signal that asked, or 0."""
    owes_sigterm: bool = False
    """Whether a SIGTERM was kept from its handler. Clear it if the process is about to end anyway."""
    replaced: dict[int, _Handler] = dataclasses.field(default_factory=dict)

    def note(self, number: int, _: object) -> None:
        """A second Ctrl-C raises. A second SIGTERM does not, as launchers pass on what ranks also get."""
        if self.number and number == signal.SIGINT:
            raise KeyboardInterrupt
        self.number = self.number or number
        if self.replaced[number].is_from_c:
            # A service such as JAX's for preemption must hear of it in time.
            self.replaced[number].restore()
            signal.raise_signal(number)
            signal.signal(number, self.note)
        elif number == signal.SIGTERM:
            self.owes_sigterm = True


_listening: list[Request] = []
_owed: dict[int, object] = {}
"""For this process's number, the handler from which a SIGTERM was kept."""


def pass_on_sigterm() -> None:
    """Raise the SIGTERM that an earlier search took, unless the program has since changed its handler."""
    if os.getpid() in _owed and _owed.pop(os.getpid()) == signal.getsignal(signal.SIGTERM):
        for stream in filter(None, [sys.stdout, sys.stderr]):
            with contextlib.suppress(OSError, ValueError):
                stream.flush()  # What was printed of the last result would be lost.
        signal.raise_signal(signal.SIGTERM)


@contextlib.contextmanager
def listening(*numbers: int) -> Iterator[Request]:
    """Take these signals as a request, and then put the user's handlers back.

    Nested calls share one request. Only the main thread gets signals, and one that is ignored stays so.
    """
    pass_on_sigterm()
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
            if handler.number == signal.SIGTERM and request.owes_sigterm:
                _owed[os.getpid()] = handler.in_python
