"""The `gdp-jax` command."""

import argparse
import dataclasses
import functools
import importlib
import json
import math
import os
import pathlib
import re
import runpy
import signal
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

import jax

import gdp_jax as gdp
from gdp_jax import hardware
from gdp_jax.cache import compilation_cache
from gdp_jax.parallel.link import launched_world
from gdp_jax.parallel.signals import listening
from gdp_jax.results.archive import check_writable


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._negative_number_matcher = re.compile(r"^-(\.?\d|inf)")  # Lets -1e-3 be a bound.

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gdp-jax: {message}\n")


_LISTING = {
    "find": "list the stationary points",
    "minimize": "list the local minima, those on the boundary too",
    "maximize": "list the local maxima, those on the boundary too",
}


def _parser() -> _Parser:
    parser = _Parser(prog="gdp-jax", description=gdp.__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    listing = [commands.add_parser(name, help=text) for name, text in _LISTING.items()]
    count = commands.add_parser("count", help="estimate the number of stationary points")
    show = commands.add_parser("show", help="print a saved result")
    show.add_argument("result", help="a file written by --out")
    benchmark = commands.add_parser("benchmark", help="report how searches run on this hardware")
    benchmark.add_argument("--out", help="also write the report to this file")
    benchmark.add_argument("--larger", type=int, default=0, help="add this to each dimension")
    for search in (*listing, count):
        search.add_argument("objective", help="file.py:function, a JAX function of a vector")
        for side in ("--lower", "--upper"):
            search.add_argument(side, nargs="+", type=float, required=True)
        search.add_argument("--key", type=int, default=0)
        search.add_argument("--checkpoint", help="a file to save in and resume from")
        search.add_argument("--max-evaluations", type=int)
        search.add_argument("--max-seconds", type=float)
    for command in (*listing, count, benchmark):
        command.add_argument("--float32", action="store_true", help="for TPUs")
    for command in listing:
        command.add_argument("--out", help="save the result as .npz")
        command.add_argument(
            "--proof",
            action=argparse.BooleanOptionalAction,
            help="insist on a proof that no point is left, or try none; by default it gets a bounded effort",
        )
    for command in (*listing, show):
        command.add_argument("--plot", help="save a picture of the points")
    for command in (listing[0], count, show):
        command.add_argument(
            "--kind",
            default="all",
            type=lambda k: int(k) if k.isdigit() else k,
            help="all, minimum, maximum, saddle, degenerate or a Morse index",
        )
    for command in (*listing, count, show):
        command.add_argument("--json", action="store_true", help="print JSON")
    return parser


def _objective(reference: str) -> Any:
    file, _, name = reference.rpartition(":")
    if not file or not pathlib.Path(file).is_file():
        raise ValueError(f"expected file.py:function with a file that exists, got {reference}")
    sys.path.insert(0, str(pathlib.Path(file).resolve().parent))
    names = runpy.run_path(file)
    if name not in names:
        raise ValueError(f"{file} has no function named {name!r}")
    return names[name]


def _plain(value: Any) -> Any:
    """`value` as strict JSON holds it: arrays as lists, and null for numbers that are not finite."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _as_json(answer: Any) -> str:
    fields = dataclasses.asdict(answer) if isinstance(answer, gdp.Count) else {"x": answer.vectors}
    if isinstance(answer, gdp.Result):
        shown = "names fun grad_norm kind index eigenvalues on_boundary complete status message n_values"
        shown += " proved unique unresolved bound"
        fields |= {name: getattr(answer, name) for name in shown.split()}
    return json.dumps({name: _plain(value) for name, value in fields.items()})


def _search(given: argparse.Namespace, comm: Any) -> Any:
    jax.config.update("jax_enable_x64", not given.float32)
    options = gdp.Options(
        max_evaluations=given.max_evaluations,
        max_seconds=given.max_seconds,
        proof=getattr(given, "proof", None),
    )
    search = functools.partial(
        getattr(gdp, given.command), _objective(given.objective), given.lower, given.upper
    )
    kind = {"kind": given.kind} if "kind" in given else {}
    with compilation_cache():
        return search(
            **kind, key=given.key, options=options, comm=comm, checkpoint=given.checkpoint
        )


def _print(text: object) -> None:
    """A reader that has seen enough, such as `head`, is no error."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _benchmark(given: argparse.Namespace, comm: Any, leads: bool) -> int:
    jax.config.update("jax_enable_x64", not given.float32)
    lines = []
    for line in hardware.report(comm, given.larger):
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


def _run(given: argparse.Namespace, comm: Any) -> int:
    out, plot, leads = (
        getattr(given, "out", None),
        getattr(given, "plot", None),
        comm is None or comm.rank == 0,
    )
    for flag, path in (("--out", out), ("--plot", plot)):
        if path and leads:
            check_writable(flag, path)
    if plot:
        _check_picture(plot)
    if given.command == "benchmark":
        return _benchmark(given, comm, leads)
    # A signal must not end the command between the search and the saving of its result.
    with listening(signal.SIGINT, signal.SIGTERM) as request:
        is_saved = given.command == "show"
        answer = gdp.load(given.result).select(given.kind) if is_saved else _search(given, comm)
        if out and leads:
            answer.save(out)
    if leads:
        _print(_as_json(answer) if given.json else answer)
        if plot:
            importlib.import_module("matplotlib").use("Agg")
            answer.plot().figure.savefig(plot, dpi=150)
    was_interrupted = not is_saved and getattr(answer, "status", "") == "interrupted"
    return 128 + (request.number or signal.SIGINT) if request.number or was_interrupted else 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    given, comm = _parser().parse_args(arguments), None
    try:
        comm = launched_world()
        return _run(given, comm)
    except Exception as error:
        cause = (
            ""
            if type(error) in (ValueError, TypeError, RuntimeError)
            else f"{type(error).__name__}: "
        )
        print(f"gdp-jax: {cause}{' '.join(str(error).split())}", file=sys.stderr, flush=True)
        if comm is not None:
            comm.Abort(2)
        return 2
