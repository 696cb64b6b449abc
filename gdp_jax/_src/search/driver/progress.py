"""A progress bar for long runs, shown only where a person is watching."""

import sys
from typing import Any

from tqdm import tqdm

_DELAY_SECONDS = 2.0


def _is_watched() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


def progress_bar(name: str, wanted: bool | None, rank: int, total: int | None = None) -> Any:
    """A bar on rank 0. By default it appears after two seconds, on a terminal or in a notebook."""
    return tqdm(
        desc=name,
        total=total,
        unit=" steps",
        leave=False,
        miniters=0,
        delay=0 if wanted else _DELAY_SECONDS,
        disable=rank > 0 or not (_is_watched() if wanted is None else wanted),
    )
