"""The kernel's entry points. Each is compiled when it is first needed, and then kept on disk."""

import contextlib
import ctypes
import functools
import gc
import hashlib
import logging
import pathlib
import pkgutil
import threading
from collections.abc import Callable, Iterator
from typing import Any

from gdp_jax._src.proof.kernel.records import Record

_PLACES = {
    "rewrite": "derivatives.rewrite",
    "limits": "limits.with_limit",
    "flatten": "flattening.flatten",
    "decisions": "decisions.rule",
    "curves": "curves.rule",
    "intervals": "intervals.intervals",
    "conditions": "conditions.conditions",
    "propagate": "propagation.propagate",
    "shave": "propagation.shave",
    "affine": "affine.affine",
    "newton": "relaxation.newton",
    "programs": "programs.programs",
    "blame": "programs.blame",
    "multipliers": "multipliers.multipliers",
    "explore": "search.explore",
    "enclose": "search.enclose",
}
_lock = threading.Lock()


@functools.cache
def _digest() -> str:
    """Of all that the kernel is made from. Numba's cache looks only at the file of the entry itself."""
    folder = pathlib.Path(__file__).parent
    files = [*sorted(folder.glob("*.py")), folder.parent / "tape" / "operations.py"]
    return hashlib.blake2b(b"".join(file.read_bytes() for file in files), digest_size=6).hexdigest()


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """Numba makes countless small objects, and each collection would visit all of JAX's too."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@functools.cache
@_without_collections()
def _compiled(name: str) -> Any:
    import numba
    from numba.core import event

    from gdp_jax._src.proof.kernel import native

    class Notice(event.Listener):
        is_given = False

        def on_start(self, _: object) -> None:
            if not self.is_given:
                self.is_given = True
                logging.getLogger("gdp_jax").warning(
                    "gdp_jax: compiling the proof's `%s`, once for this installation. `gdp-jax compile` does all ahead.",
                    name,
                )

        def on_end(self, _: object) -> None:
            pass

    function = pkgutil.resolve_name(f"{__package__}.{_PLACES[name]}")
    function.__qualname__ = f"{name}_{_digest()}"
    *arguments, result = map(native.numba_type, function.__annotations__.values())
    with event.install_listener("numba:run_pass", Notice()):
        try:
            return numba.cfunc(result(*arguments), cache=True, **native.OPTIONS)(function)
        except (
            RuntimeError,
            OSError,
        ):  # No folder can be written, neither the package's nor the user's.
            return numba.cfunc(result(*arguments), **native.OPTIONS)(function)


def address(name: str) -> int:
    """That of an entry's machine code."""
    with _lock:
        return _compiled(name).address


@functools.cache
def _callable(name: str) -> Callable[[int], int]:
    return ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)(address(name))


def call(name: str, record: Record) -> int:
    """Run an entry. Other threads go on meanwhile."""
    return _callable(name)(record.address)


def compile_all() -> None:
    """Compile every entry now, unless it is on disk."""
    for name in _PLACES:
        address(name)
