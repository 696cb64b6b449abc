"""The command's cache of compiled code."""

import contextlib
import os
import pathlib
import warnings
from collections.abc import Iterator
from typing import Any

import jax

_UNREADABLE = "Error reading persistent compilation cache entry for '"


def _folder() -> str:
    """The user's choice as it stands, which may be a URL. By the XDG rules, a relative home is none."""
    home = pathlib.Path(os.environ.get("XDG_CACHE_HOME", ""))
    default = (home if home.is_absolute() else pathlib.Path("~/.cache").expanduser()) / "gdp_jax"
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR") or jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    return chosen or str(default)


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Keep compiled code between runs.

    A killed run can leave half an entry, which JAX would warn of for ever and never replace. Its
    warning names only the kernel, so all entries of that kernel are removed.
    """
    folder, show = _folder(), warnings.showwarning
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

    def remove_or_show(message: Any, *details: Any) -> None:
        if "://" in folder or not str(message).startswith(_UNREADABLE):
            return show(message, *details)
        for entry in pathlib.Path(folder).glob(str(message).split("'")[1] + "-*"):
            with contextlib.suppress(OSError):
                entry.unlink()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = remove_or_show  # type: ignore[assignment]
        yield
