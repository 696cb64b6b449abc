"""A result's columns and chains, for other programs."""

import csv
import importlib
import io
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from gdp_jax._src.search.results import archive, tables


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


def to_arviz(chains: np.ndarray, names: Sequence[str], group: str = "posterior") -> Any:
    """Chains (chains, draws, d) as a group with one variable for each name."""
    arviz = optional_package("arviz")
    # A tree of groups takes a slash for the way to a branch.
    names = tables.distinct([name.replace("/", ".") for name in names], ["chain", "draw"])
    variables = dict(zip(names, np.moveaxis(chains, 2, 0), strict=True))
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**{group: arviz.dict_to_dataset(variables)})
    return arviz.from_dict({group: variables})
