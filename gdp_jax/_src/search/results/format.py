"""Which fields of a result a file holds, and under which names. See docs/files.md."""

from typing import Any

import jax
import numpy as np

from gdp_jax._src.base.shapes import Json
from gdp_jax._src.model.geometry import declarations
from gdp_jax._src.model.problem.box import Layout
from gdp_jax._src.model.problem.identity import READER
from gdp_jax._src.points.catalogue.number import NumberPosterior
from gdp_jax._src.search.results import archive, structure
from gdp_jax._src.search.results.dates import Calendar
from gdp_jax._src.search.results.estimates import Errors
from gdp_jax._src.search.results.fits import Fit
from gdp_jax._src.search.results.history import pack_stages, unpack_stages

PER_POINT = (
    "vectors", "fun", "grad_norm", "kind", "index", "eigenvalues", "on_boundary",
    "isolated", "confirmed", "kind_probability", "hits", "error", "spread", "unique", "draws",
    "multiplicity", "order", "multipliers", "fun_error", "prominence", "prominence_error",
    "active", "inequality_multipliers",
)  # fmt: skip
_ARRAYS = (
    *PER_POINT,
    "lower",
    "upper",
    "chains",
    "unlisted",
    "unresolved",
    "bound",
    "proved",
    "is_global",
    "ends",
    "best_seen",
    "unbounded",
)
_HEADER = (
    "method", "complete", "status", "message", "unconfirmed", "n_values", "n_gradients", "n_hessians",
)  # fmt: skip
_FIRST_FORMAT = dict.fromkeys(
    ("unique", "draws", "unlisted", "unresolved", "bound", "proved", "multiplicity", "order", "multipliers"), 2
) | dict.fromkeys(("fun_error", "prominence", "prominence_error", "is_global"), 3) | dict.fromkeys(("active", "inequality_multipliers"), 4) | dict.fromkeys(("ends", "best_seen", "unbounded"), 5)  # fmt: skip
"""The version that first had each of the arrays that version 1 lacks."""
_NUMBER = ("support", "probability", "variance")


def whose_proof(version: int) -> str:
    """What a printed verdict adds if its proof was not made by this prover."""
    warning = " (the proof is an earlier release's, and some of those were false: search again)"
    return warning * (version < READER)


def packed_layout(layout: Layout) -> dict[str, Json]:
    """The entries of a header that give the structure of x."""
    shapes = [jax.ShapeDtypeStruct(shape, float) for shape in layout.shapes]
    tree = jax.tree.unflatten(layout.structure, shapes)
    return {
        "structure": structure.encode(tree),
        "labels": layout.labels,
        "is_complex": layout.is_complex,
    }


def unpacked_layout(header: dict[str, Json]) -> Layout:
    """The inverse of `packed_layout`."""
    leaves, tree = jax.tree.flatten(structure.decode(header["structure"]))
    labels = tuple(header.get("labels") or ()) or None
    return Layout(
        tree,
        tuple(leaf.shape for leaf in leaves),
        labels,
        is_complex=header.get("is_complex", False),
    )


def packed(result: Any) -> tuple[dict[str, Json], archive.Arrays]:
    """The header and the arrays that a file holds of a result."""
    header = {name: getattr(result, name) for name in _HEADER} | {
        **packed_layout(result.layout),
        "symmetry": declarations.encode(result.symmetry, result.layout),
        "calendar": result.calendar,
        "proof_version": result.proof_version,
    }
    arrays = {name: np.asarray(getattr(result, name)) for name in _ARRAYS}
    arrays |= {f"number.{name}": getattr(result.number_posterior, name) for name in _NUMBER}
    arrays |= archive.pack("fit", result.fit) if result.fit else {}
    arrays |= archive.pack("errors", result.errors) if result.errors else {}
    return header, arrays | pack_stages(result.stages)


def unpacked_fields(header: dict[str, Json], arrays: archive.Arrays) -> dict[str, Any]:
    """The fields of the result that `packed` gave, for any version of the format. Raises KeyError if a part is missing."""
    saved = [name for name in _ARRAYS if header["version"] >= _FIRST_FORMAT.get(name, 1)]
    fields = {name: header[name] for name in _HEADER}
    fields |= {name: arrays[name] if arrays[name].ndim else arrays[name].item() for name in saved}
    return dict(
        **fields,
        number_posterior=NumberPosterior(*(arrays[f"number.{name}"] for name in _NUMBER)),
        stages=unpack_stages(arrays),
        proof_version=header.get("proof_version", 0),
        layout=unpacked_layout(header),
        symmetry=declarations.decode(header.get("symmetry", [])),
        calendar=Calendar(*header["calendar"]) if header.get("calendar") else None,
        errors=archive.unpack("errors", Errors(np.empty(0), 0), arrays)
        if "errors.covariance" in arrays
        else None,
        fit=archive.unpack("fit", Fit.blank(), arrays) if "fit.x" in arrays else None,
    )


def packed_part(part: str, result: Any) -> tuple[dict[str, Json], archive.Arrays]:
    """As `packed`, for a result that a file holds under a name, beside other things."""
    header, arrays = packed(result)
    return {part: header}, {f"{part}.{name}": array for name, array in arrays.items()}


def unpacked_part(part: str, header: dict[str, Json], arrays: archive.Arrays) -> dict[str, Any]:
    """The fields of the result that `packed_part` gave."""
    own = {n.removeprefix(f"{part}."): a for n, a in arrays.items() if n.startswith(f"{part}.")}
    return unpacked_fields(header | header[part], own)
