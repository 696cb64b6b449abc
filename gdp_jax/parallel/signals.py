"""Ctrl-C and SIGTERM as requests to wind up, so that what was found is kept."""

import contextlib
import dataclasses
import signal
import threading
from collections.abc import Iterator


@dataclasses.dataclass
class Request:
    """Whether to wind up."""

    number: int = 0
    """The signal that asked, or 0."""

    def note(self, number: int, _: object) -> None:
        """A second Ctrl-C raises. A second SIGTERM does not, as launchers pass on what ranks also get."""
        if self.number and number == signal.SIGINT:
            raise KeyboardInterrupt
        self.number = self.number or number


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
    handlers = {number: signal.getsignal(number) for number in numbers}
    replaced = {
        n: handler for n, handler in handlers.items() if handler not in (None, signal.SIG_IGN)
    }
    _listening.append(request)
    try:
        for number in replaced:
            signal.signal(number, request.note)
        yield request
    finally:
        _listening.pop()
        for number, handler in replaced.items():
            signal.signal(number, handler)
