"""The command's arguments."""

import argparse
import re
from typing import Any, NoReturn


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
    "least-squares": "fit: list the local minima of the sum of squares of a function's residuals",
}


def make_parser() -> _Parser:
    """The parser of every subcommand."""
    parser = _Parser(
        prog="gdp-jax",
        description="Find every stationary point of a JAX function in a box, or count them.",
    )
    commands = parser.add_subparsers(dest="command", required=True)
    listing = [commands.add_parser(name, help=text) for name, text in _LISTING.items()]
    roots = commands.add_parser("roots", help="list the roots of a system of equations")
    branches = commands.add_parser("branches", help="follow every branch of roots over a parameter")
    branches.add_argument(
        "--interval", nargs=2, type=float, required=True, help="the parameter's range"
    )
    count = commands.add_parser("count", help="estimate the number of stationary points")
    show = commands.add_parser(
        "show", help="print a saved result, network, posterior, profile or diagram"
    )
    show.add_argument("result", help="a file written by --out")
    benchmark = commands.add_parser("benchmark", help="report how searches run on this hardware")
    benchmark.add_argument("--out", help="also write the report to this file")
    benchmark.add_argument("--larger", type=int, default=0, help="add this to each dimension")
    commands.add_parser(
        "compile", help="compile the proof's kernel now, once for this installation"
    )
    connect = commands.add_parser(
        "connect", help="join the minima through a saved result's saddles"
    )
    for search in (*listing, roots, branches, count, connect):
        search.add_argument("objective", help="file.py:function, a JAX function of an array")
        search.add_argument("--max-seconds", type=float)
    for search in (*listing, roots, count, connect):
        search.add_argument("--checkpoint", help="a file to save in and resume from")
    connect.add_argument("result", help="a file written by find --out")
    connect.add_argument("--pathsample", help="also write PATHSAMPLE's files in this folder")
    connect.add_argument("--xyz", help="also write a cluster's points to this file")
    for search in (*listing, roots, branches, count):
        for side in ("--lower", "--upper"):
            search.add_argument(side, nargs="+", type=float, required=True)
        search.add_argument(
            "--shape",
            nargs="+",
            type=int,
            help="the shape of x; the bounds are repeated to fill it",
        )
        search.add_argument("--key", type=int, default=0)
        search.add_argument("--max-evaluations", type=int)
    for command in (*listing, roots, branches, connect):
        command.add_argument("--out", help="save the answer as .npz")
    for command in (*listing, roots, connect):
        command.add_argument(
            "--symmetry",
            nargs="+",
            default=[],
            help="periodic, permutation, rigid, or file.py:name for any from gdp_jax.symmetry",
        )
    for command in (*listing, roots, branches, connect):
        command.add_argument("--constraint", help="file.py:function, which must be zero")
    for command in (*listing, roots, branches, count, benchmark, connect):
        command.add_argument("--float32", action="store_true", help="work in float32")
    for command in (*listing, roots, branches):
        command.add_argument(
            "--proof",
            action=argparse.BooleanOptionalAction,
            help="insist on a proof that no point is left, or try none; by default it gets a bounded effort",
        )
    for command in listing:
        command.add_argument("--inequality", help="file.py:function, which must be at most zero")
    for command in listing[1:]:
        command.add_argument(
            "--within", type=float, help="list only optima this near the best value"
        )
    for command in listing[1:3]:
        command.add_argument(
            "--likelihood",
            action="store_true",
            help="f is minus a log likelihood, or for maximize a log likelihood: give standard errors",
        )
    for command in (*listing, roots, branches, show, connect):
        command.add_argument("--plot", help="save a picture of the points")
    for command in (listing[0], roots, count, show):
        command.add_argument(
            "--kind",
            default="all",
            type=lambda k: int(k) if k.isdigit() else k,
            help="all, minimum, maximum, saddle, degenerate or a Morse index; for roots, stable, unstable and centre too",
        )
    for command in (*listing, roots, branches, count, show, connect):
        command.add_argument("--json", action="store_true", help="print JSON")
    return parser
