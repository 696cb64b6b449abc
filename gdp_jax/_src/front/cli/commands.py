"""What each subcommand does."""

import argparse
import contextlib
import dataclasses
import functools
import importlib
import json
import math
import os
import pathlib
import runpy
import signal
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from gdp_jax._src.analyses.bifurcations.branches import branches
from gdp_jax._src.analyses.bifurcations.diagram import Diagram, Equilibria
from gdp_jax._src.analyses.counting.count import Count, count
from gdp_jax._src.analyses.fits.record import Profile
from gdp_jax._src.analyses.network.connect import connect
from gdp_jax._src.analyses.network.exports import check_pathsample, check_xyz
from gdp_jax._src.analyses.network.network import Network
from gdp_jax._src.analyses.posterior.record import Posterior
from gdp_jax._src.base.parallel.link import launched_world
from gdp_jax._src.base.parallel.signals import listening
from gdp_jax._src.base.shapes import Communicator, Json, Numbers, Point
from gdp_jax._src.front.cli import hardware
from gdp_jax._src.front.cli.cache import compilation_cache
from gdp_jax._src.front.cli.flags import make_parser
from gdp_jax._src.front.files import load
from gdp_jax._src.model.geometry.declarations import (
    Periodic,
    Permutation,
    Rigid,
    Symmetry,
    as_tuple,
)
from gdp_jax._src.model.problem.problem import Undefined
from gdp_jax._src.proof.kernel import entries
from gdp_jax._src.proof.prover.feasibility import Infeasible
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.entrances.calls import find, least_squares, maximize, minimize, roots
from gdp_jax._src.search.results.archive import check_archive, check_export
from gdp_jax._src.search.results.result import Result

Answer = Result | Count | Network | Posterior | Profile | Diagram
_CALLS: dict[str, Callable[..., Answer]] = {
    call.__name__.replace("_", "-"): call
    for call in (find, minimize, maximize, least_squares, roots, count, connect, branches)
}
_SYMMETRIES: dict[str, Symmetry] = {
    "periodic": Periodic(),
    "permutation": Permutation(),
    "rigid": Rigid(),
}
_SHOWN = (
    "names", "fun", "grad_norm", "kind", "index", "eigenvalues", "on_boundary", "complete", "status",
    "message", "n_values", "proved", "unique", "unresolved", "bound", "multiplicity", "multipliers",
    "is_global", "active", "inequality_multipliers",
)  # fmt: skip

_CONTENTS = {"connect": "network", "branches": "diagram"}
_OF_A_PROFILE = ("names", "intervals", "level", "threshold", "proved", "message")
_OF_A_POSTERIOR = ("log_evidence", "log_evidence_error", "weights", "reliable", "message")


def _run_file(file: str) -> dict[str, Any]:
    sys.path.insert(0, str(pathlib.Path(file).resolve().parent))
    return runpy.run_path(file)


def _named(reference: str, run: Callable[[str], dict[str, Any]]) -> Any:
    file, _, name = reference.rpartition(":")
    if not file or not pathlib.Path(file).is_file():
        raise ValueError(f"expected file.py:function with a file that exists, got {reference}")
    if name not in (names := run(file)):
        raise ValueError(f"{file} has no function named {name!r}")
    return names[name]


def _plain(value: Numbers) -> Json:
    """`value` as strict JSON holds it: arrays as lists, complex numbers as pairs, and null for numbers that are not finite."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, complex):
        return _plain([value.real, value.imag])
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _places(places: Equilibria) -> dict[str, Json]:
    return {"parameter": _plain(places.parameter), "x": _plain(places.vectors)}


def _fields(answer: Answer) -> dict[str, Json]:
    if isinstance(answer, Network):
        parts = {"minima": _fields(answer.minima), "saddles": _fields(answer.saddles)}
        return parts | {
            name: _plain(getattr(answer, name)) for name in ("edges", "barriers", "message")
        }
    if isinstance(answer, Posterior):
        return {"modes": _fields(answer.modes)} | {
            n: _plain(getattr(answer, n)) for n in _OF_A_POSTERIOR
        }
    if isinstance(answer, Diagram):
        special = {name: _places(getattr(answer, name)) for name in ("folds", "hopfs", "crossings")}
        curves = [_places(curve) | {"index": _plain(curve.index)} for curve in answer.curves]
        account = {
            n: _plain(getattr(answer, n)) for n in ("names", "complete", "proved", "message")
        }
        return {"curves": curves} | special | account
    if isinstance(answer, Count):
        return {name: _plain(value) for name, value in dataclasses.asdict(answer).items()}
    if isinstance(answer, Profile):
        return {name: _plain(getattr(answer, name)) for name in _OF_A_PROFILE}
    shown = [*_SHOWN, *("standard_errors", "covariance") * bool(answer.errors)]
    fields = {"x": _plain(answer.vectors)} | {name: _plain(getattr(answer, name)) for name in shown}
    if len(answer.best_seen):
        fields["best"] = {"x": _plain(answer.best_seen[1:]), "fun": _plain(answer.best.fun)}
    return fields


def _bounds(given: argparse.Namespace) -> list[Point]:
    if given.shape is None:
        return [given.lower, given.upper]
    size = math.prod(given.shape)
    if min(given.shape) < 1 or size % len(given.lower) or size % len(given.upper):
        raise ValueError(f"--lower and --upper cannot be repeated to fill --shape {given.shape}")
    return [np.resize(bound, given.shape) for bound in (given.lower, given.upper)]


def _symmetry(word: str, run: Callable[[str], dict[str, Any]]) -> tuple[Symmetry, ...]:
    if word not in _SYMMETRIES and ":" not in word:
        raise ValueError(f"--symmetry takes {', '.join(_SYMMETRIES)} or file.py:name, not {word}")
    return as_tuple(_SYMMETRIES.get(word) or _named(word, run))


def _search(given: argparse.Namespace, comm: Communicator) -> Any:
    jax.config.update("jax_enable_x64", not given.float32)
    flags, run = vars(given), functools.cache(_run_file)
    options: dict[str, Any] = {
        name: flags.get(name) for name in ("max_evaluations", "max_seconds", "proof")
    }
    options["dtype"] = "float32" if given.float32 else None
    keywords: dict[str, Any] = {
        name: flags[name]
        for name in ("kind", "key", "checkpoint", "within", "interval", "likelihood")
        if name in flags
    }
    if "symmetry" in flags:
        keywords["symmetry"] = [each for word in given.symmetry for each in _symmetry(word, run)]
    for name in {"constraint", "inequality"} & flags.keys():
        keywords[name] = flags[name] and _named(flags[name], run)
    f = _named(given.objective, run)
    inputs = [load(given.result)] if given.command == "connect" else _bounds(given)
    if given.command != "branches":
        keywords["comm"] = comm
    with compilation_cache():
        return _CALLS[given.command](f, *inputs, options=Options(**options), **keywords)


def _saved(given: argparse.Namespace) -> Any:
    answer = load(given.result)
    return answer.select(given.kind) if isinstance(answer, Result) else answer


def _print(text: object) -> None:
    """A reader that has seen enough, such as `head`, is no error."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _benchmark(given: argparse.Namespace, comm: Communicator, leads: bool) -> int:
    lines = []
    for line in hardware.report(comm, given.larger, "float32" if given.float32 else None):
        lines.append(line)
        if leads:
            _print(line)
    if given.out and leads:
        pathlib.Path(given.out).expanduser().write_text("\n".join(lines) + "\n", encoding="utf-8")
    return 0


def _check_picture(path: str) -> None:
    known = importlib.import_module(
        "matplotlib.backend_bases"
    ).FigureCanvasBase.get_supported_filetypes()
    if pathlib.Path(path).suffix[1:].lower() not in known:
        raise ValueError(f"--plot must end in a picture's type, such as .png or .pdf, not {path}")


def _check_outputs(given: argparse.Namespace) -> None:
    """Refuse, before any work, an output that would replace an input, another output or a file of another kind."""
    flags = {name: path for name, path in vars(given).items() if path}
    references = [flags.get(name, "") for name in ("objective", "constraint", "inequality")]
    inputs = [each.rpartition(":")[0] for each in references + flags.get("symmetry", [])]
    taken = {
        os.path.realpath(os.path.expanduser(p)): "an input"
        for p in [*inputs, flags.get("result")]
        if p
    }
    for name in filter(flags.get, ("checkpoint", "out", "plot", "xyz", "pathsample")):
        path, flag = flags[name], f"--{name}"
        if (other := taken.setdefault(os.path.realpath(os.path.expanduser(path)), flag)) != flag:
            raise ValueError(f"{flag} would replace {path}, which is {other}: give another path")
        if name == "out" and given.command == "benchmark":
            check_export(flag, path, ".md", b", JAX ")
        elif name == "out":
            check_archive(flag, path, _CONTENTS.get(given.command, "result"))
        elif name == "plot":
            _check_picture(path)
            check_export(flag, path, pathlib.Path(path).suffix.lower())
        elif name != "checkpoint":
            {"xyz": check_xyz, "pathsample": check_pathsample}[name](flag, path)


def _answer(given: argparse.Namespace, comm: Communicator) -> Any:
    """What was found, even if a signal ended the search. With --json, a model prints to stderr."""
    try:
        with contextlib.redirect_stdout(sys.stderr if given.json else sys.stdout):
            return _saved(given) if given.command == "show" else _search(given, comm)
    except (KeyboardInterrupt, SystemExit) as ending:
        if (found := getattr(ending, "result", None)) is None:
            raise
        return found


def _run(given: argparse.Namespace, comm: Communicator) -> int:
    out, plot = getattr(given, "out", None), getattr(given, "plot", None)
    if leads := comm is None or comm.rank == 0:
        _check_outputs(given)
    if given.command == "benchmark":
        return _benchmark(given, comm, leads)
    if given.command == "compile":
        entries.compile_all()
        return 0
    # A signal must not end the command between the search and the saving of its result.
    with listening(signal.SIGINT, signal.SIGTERM) as request:
        answer = _answer(given, comm)
        if out and leads:
            answer.save(out)
        for flag in "pathsample", "xyz":
            if leads and (path := getattr(given, flag, None)):
                getattr(answer, f"to_{flag}")(path)
    if leads:
        _print(json.dumps(_fields(answer)) if given.json else answer)
        if isinstance(answer, Result) and answer.errors and len(answer) and not given.json:
            _print(f"\n{answer.summary()}")
        if plot:
            importlib.import_module("matplotlib").use("Agg")
            np.ravel(answer.plot())[0].figure.savefig(plot, dpi=150)
    return 128 + request.number if request.number else 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    given, comm = make_parser().parse_args(arguments), None
    try:
        comm = launched_world()
        return _run(given, comm)
    except Exception as error:
        cause = (
            ""
            if type(error)
            in (ValueError, TypeError, RuntimeError, PermissionError, Undefined, Infeasible)
            else f"{type(error).__name__}: "
        )
        print(f"gdp-jax: {cause}{' '.join(str(error).split())}", file=sys.stderr, flush=True)
        if comm is not None:
            comm.Abort(2)
        return 2
