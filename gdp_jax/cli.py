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
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

import jax

import gdp_jax as gdp
from gdp_jax.parallel.link import launched_world
from gdp_jax.results.archive import check_writable


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._negative_number_matcher = re.compile(r"^-(\.?\d|inf)")  # Lets -1e-3 be a bound.

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gdp-jax: {message}\n")


def _parser() -> _Parser:
    parser = _Parser(prog="gdp-jax", description=gdp.__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    find = commands.add_parser("find", help="list the stationary points")
    count = commands.add_parser("count", help="estimate their number")
    show = commands.add_parser("show", help="print a saved result")
    show.add_argument("result", help="a file written by find --out")
    for search in (find, count):
        search.add_argument("objective", help="file.py:function, a JAX function of a vector")
        for side in ("--lower", "--upper"):
            search.add_argument(side, nargs="+", type=float, required=True)
        search.add_argument("--key", type=int, default=0)
        search.add_argument("--checkpoint", help="a file to save in and resume from")
        search.add_argument("--max-evaluations", type=int)
        search.add_argument("--max-seconds", type=float)
        search.add_argument("--float32", action="store_true", help="for TPUs")
    find.add_argument("--out", help="save the result as .npz")
    find.add_argument(
        "--proof",
        action=argparse.BooleanOptionalAction,
        help="insist on a proof that no point is left, or try none; by default it gets a bounded effort",
    )
    for command in (find, show):
        command.add_argument("--plot", help="save a picture of the points")
    for command in (find, count, show):
        command.add_argument(
            "--kind",
            default="all",
            type=lambda k: int(k) if k.isdigit() else k,
            help="all, minimum, maximum, saddle, degenerate or a Morse index",
        )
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
    cache = pathlib.Path(os.environ.get("XDG_CACHE_HOME", "~/.cache")).expanduser() / "gdp_jax"
    jax.config.update(
        "jax_compilation_cache_dir", os.environ.get("JAX_COMPILATION_CACHE_DIR", str(cache))
    )
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    options = gdp.Options(
        max_evaluations=given.max_evaluations,
        max_seconds=given.max_seconds,
        proof=getattr(given, "proof", None),
    )
    search = functools.partial(
        getattr(gdp, given.command), _objective(given.objective), given.lower, given.upper
    )
    return search(
        kind=given.kind, key=given.key, options=options, comm=comm, checkpoint=given.checkpoint
    )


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
    answer = (
        gdp.load(given.result).select(given.kind)
        if given.command == "show"
        else _search(given, comm)
    )
    if leads:
        print(_as_json(answer) if given.json else answer)
        if out:
            answer.save(out)
        if plot:
            importlib.import_module("matplotlib").use("Agg")
            answer.plot().figure.savefig(plot, dpi=150)
    return 130 if getattr(answer, "status", "") == "interrupted" else 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    given, comm = _parser().parse_args(arguments), None
    try:
        comm = launched_world()
        return _run(given, comm)
    except Exception as error:
        cause = "" if type(error) in (ValueError, TypeError) else f"{type(error).__name__}: "
        print(f"gdp-jax: {cause}{' '.join(str(error).split())}", file=sys.stderr, flush=True)
        if comm is not None:
            comm.Abort(2)
        return 2
