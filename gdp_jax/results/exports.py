"""A result's columns and chains, for other programs."""

import csv
import importlib
import io
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from gdp_jax.results import archive, tables


def optional_package(package: str) -> ModuleType:
    """The package, or an error that says how to get it."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(f"this export needs {package}: pip install {package}") from error


def to_csv(columns: tables.Columns, path: archive.Path | None) -> str:
    """The text, which is also written to any `path`."""
    (names, values), text = zip(*columns, strict=True), io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(tables.as_csv_name, names))
    writer.writerows(zip(*(column.tolist() for column in values), strict=True))
    if path is not None:
        target = archive.check_export("path", path, ".csv", b"kind,index,")
        target.write_text(text.getvalue(), encoding="utf-8", newline="")
    return text.getvalue()


def to_arviz(chains: np.ndarray, names: Sequence[str]) -> Any:
    """Chains (chains, draws, d) as a posterior with one variable for each name."""
    arviz, names = optional_package("arviz"), tables.distinct(names, ["chain", "draw"])
    posterior = dict(zip(names, np.moveaxis(chains, 2, 0), strict=True))
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=posterior)
    return arviz.from_dict({"posterior": posterior})
