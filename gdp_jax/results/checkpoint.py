"""Save a search as it goes, and make sure that only the same search resumes from it."""

import dataclasses
import json
import pathlib
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from gdp_jax.numerics import own_settings
from gdp_jax.parallel import Team
from gdp_jax.problem import Box, Problem
from gdp_jax.results import archive
from gdp_jax.results.archive import Arrays, Path
from gdp_jax.shapes import Json
from gdp_jax.survey.survey import scatter
from gdp_jax.tolerances import Tolerances

_PROBES = 32
_PAUSE = 10
"""A save comes no sooner after the last than this many times as long as that took."""
_MAY_CHANGE = ("max_evaluations", "max_seconds", "proof", "progress")


def describe(
    method: str, box: Box, seed: tuple[int, ...], options: Any, **more: Json
) -> dict[str, Json]:
    """What makes a search the one that it is. Options count only where they are not the default."""
    chosen = {
        f"options.{field.name}": repr(getattr(options, field.name))
        for field in (dataclasses.fields(options) if options else ())
        if field.name not in _MAY_CHANGE and getattr(options, field.name) != field.default
    }
    bounds = {
        "lower": box.full_lower,
        "upper": box.full_upper,
        "parameter names": box.layout.names(),
    }
    facts = {
        "method": method,
        "precision": box.lower.dtype.name,
        **bounds,
        "key": seed,
        **more,
        **chosen,
    }
    return json.loads(json.dumps(facts, default=lambda array: array.tolist()))


def _first_difference(a: dict[str, Json], b: dict[str, Json]) -> str | None:
    return next((name for name in a | b if a.get(name) != b.get(name)), None)


@own_settings()
def _probe(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Values and gradients that identify f. They are not charged to the search."""
    return np.column_stack(problem.alone().gradients(x))


@np.errstate(all="ignore")
def _alike(a: np.ndarray, b: np.ndarray, eps: float) -> bool:
    """Whether two probes agree as well as one function would on two machines."""
    size = np.maximum(
        np.abs(a), np.where(np.arange(a.shape[1]) > 0, np.abs(a[:, 1:]).max(1, keepdims=True), 0)
    )
    return bool(
        (
            (np.abs(a - b) <= Tolerances(eps).agreement * size) | ~(np.isfinite(a) | np.isfinite(b))
        ).all()
    )


def _probe_points(problem: Problem) -> np.ndarray:
    return scatter(problem.box, np.random.default_rng(0), _PROBES)


def check_ranks_agree(problem: Problem, facts: dict[str, Json]) -> None:
    """Raise on every rank if any was given other arguments than rank 0."""
    if problem.team.size == 1:
        return
    mine = (facts, problem.identity, _probe(problem, _probe_points(problem)))
    (first, identity, probe), *others = problem.team.all_gather(mine)
    for rank, (other, its_identity, its_probe) in enumerate(others, 1):
        name = _first_difference(first, other)
        if name or identity.differs_from(its_identity) or not _alike(probe, its_probe, problem.eps):
            raise ValueError(
                f"ranks 0 and {rank} were given different arguments: they differ in "
                f"{name or 'f or args'}. Every rank must make the same call."
            )


class Checkpoint:
    """A file that rank 0 keeps for the team. With no path it does nothing."""

    def __init__(
        self, path: Path | None, facts: dict[str, Json], team: Team, problem: Problem | None = None
    ) -> None:
        self._facts, self._team, self._due = facts, team, 0.0
        self._path = None if path is None else team.agree(lambda: self._checked(path))
        self._probe: Arrays = {}
        self._waiting: Callable[[], Arrays] | None = None
        self.saved: Arrays | None = None
        """The state that an earlier run left."""
        if path is not None:
            self.saved = team.all_gather(team.agree(lambda: self._load(problem)))[0]

        self.is_same_program = problem is not None and self._has_steps_of(problem)
        """Whether the saved f is known to be this one step for step, not just at the probes."""

    def _has_steps_of(self, problem: Problem) -> bool:
        tracer = (self.saved or {}).get("identity.tracer")
        return tracer is not None and tracer.item() == problem.identity.tracer

    def _checked(self, path: Path) -> pathlib.Path | None:
        return None if self._team.rank else archive.check_writable("checkpoint", path)

    def _load(self, problem: Problem | None) -> Arrays | None:
        if self._path is None:
            return None
        arrays = difference = None
        if self._path.exists():
            header, arrays = archive.read(self._path, "checkpoint")
            # A file from when the GP was on by default names `gp=None`, which now goes unsaid.
            saved = {n: v for n, v in header["search"].items() if (n, v) != ("options.gp", "None")}
            difference = _first_difference(self._facts, saved)
        if problem and not difference:
            x = arrays["probe.x"] if arrays else _probe_points(problem)
            self._probe = {"probe.x": x, "probe.f": _probe(problem, x)}
            self._probe |= archive.pack("identity", problem.identity)
            if arrays and not self._is_same_function(problem, arrays):
                difference = "f or args"
        if difference:
            raise ValueError(
                f"the checkpoint {self._path} belongs to another problem: it differs in "
                f"{difference}. Give another path, or delete the file to start again."
            )
        return arrays

    def _is_same_function(self, problem: Problem, arrays: Arrays) -> bool:
        """Files of format 1 hold no identity, so they have only the probes to go by."""
        if "identity.steps" in arrays:
            saved = archive.unpack("identity", problem.identity, arrays)
            if problem.identity.differs_from(saved):
                return False
        return _alike(arrays["probe.f"], self._probe["probe.f"], problem.eps)

    def save(self, state: Callable[[], Arrays], *, now: bool = False) -> None:
        """Write `state()`, or keep it for `flush` if saving would take over a tenth of the time."""
        self._waiting = state
        if now or time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        """Write the last state, if that has not been done."""
        start, state, self._waiting = time.monotonic(), self._waiting, None
        if self._path is not None and state is not None:
            archive.write(self._path, "checkpoint", {"search": self._facts}, state() | self._probe)
            self._due = start + _PAUSE * (time.monotonic() - start)
