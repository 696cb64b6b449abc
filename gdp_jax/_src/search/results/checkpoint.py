"""Save a search as it goes, and make sure that only the same search resumes from it."""

import contextlib
import dataclasses
import hashlib
import json
import numbers
import os
import pathlib
import re
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import filelock
import numpy as np

from gdp_jax._src.base.parallel import Team
from gdp_jax._src.base.shapes import Json
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.model.problem import Box, Problem
from gdp_jax._src.points.survey.survey import scatter
from gdp_jax._src.search.results import archive
from gdp_jax._src.search.results.archive import Arrays, Path

_PROBES = 32
_PAUSE = 10
"""A save comes no sooner after the last than this many times as long as that took."""
_TURN_SECONDS = 600
"""A writer that has kept its turn this long is taken to be stuck."""
_MAY_CHANGE = ("max_evaluations", "max_seconds", "proof", "refinement", "progress", "dtype")
"""The last counts only by the precision that it leads to."""


def _in_words(option: object) -> str:
    """With all of any array, and without the addresses of functions, which differ between processes."""
    with np.printoptions(threshold=sys.maxsize):
        return re.sub(" at 0x[0-9a-fA-F]+", "", repr(option))


def _is_default(option: object, default: object) -> bool:
    if isinstance(option, numbers.Number):
        return bool(option == default)
    return _in_words(option) == _in_words(default)


def describe(
    method: str, box: Box, seed: tuple[int, ...], options: Any, **more: Json
) -> dict[str, Json]:
    """What makes a search the one that it is. Options count only where they are not the default."""
    chosen = {
        f"options.{field.name}": _in_words(getattr(options, field.name))
        for field in (dataclasses.fields(options) if options else ())
        if field.name not in _MAY_CHANGE
        and not _is_default(getattr(options, field.name), field.default)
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


def _probe(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Values and gradients that identify f. They are not charged to the search."""
    with problem.settings():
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


def saved_precision(path: Path | None) -> str | None:
    """That of the search which wrote a checkpoint, if there is one."""
    header: Json = archive.header_of(path) if isinstance(path, str | os.PathLike) else {}
    return header.get("search", {}).get("precision")


class Checkpoint:
    """A file that rank 0 keeps for the team. With no path it does nothing."""

    def __init__(
        self, path: Path | None, facts: dict[str, Json], team: Team, problem: Problem | None = None
    ) -> None:
        self._facts, self._team, self._due = facts, team, 0.0
        self._path = None if path is None else team.agree(lambda: self._checked(path))
        self._probe: Arrays = {}
        self._stamp = self._present_stamp()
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
        if self._team.rank:
            return None
        if (target := archive.check_writable("checkpoint", path)).exists():
            return target  # Reading it will say what is wrong with it.
        return archive.check_archive("checkpoint", path, "checkpoint")

    def _present_stamp(self) -> tuple[int, int] | None:
        """What changes whenever the file is written."""
        if self._path is None or not self._path.exists():
            return None
        return (status := self._path.stat()).st_ino, status.st_mtime_ns

    @contextlib.contextmanager
    def _locked(self, patience: float) -> Iterator[None]:
        """Keep other writers out, after waiting up to so many seconds for them."""
        if self._path is None:
            yield
            return
        name = hashlib.blake2b(os.fsencode(self._path.name), digest_size=4).hexdigest()
        lock = archive.beside(self._path, f"{name}.lock")
        try:
            holder = filelock.FileLock(lock, patience).acquire()
        except filelock.Timeout:
            raise self._in_use() from None
        with holder:
            try:
                yield
            finally:
                with contextlib.suppress(OSError):
                    lock.unlink()

    def _in_use(self) -> ValueError:
        return ValueError(
            f"another search is writing the checkpoint {self._path}. Wait for it, or give another path."
        )

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Be the file's one writer, and leave the last state in it however the search ends."""
        with contextlib.ExitStack() as stack:

            def claim() -> None:
                stack.enter_context(self._locked(0))
                if self._present_stamp() != self._stamp:
                    raise self._in_use()

            self._team.agree(claim)
            stack.callback(self.flush)
            yield

    def update(self, change: Callable[[Arrays | None], Arrays]) -> None:
        """Replace the state by `change` of the one in the file now, so that writers can take turns."""
        with self._locked(_TURN_SECONDS):
            self.save(change(self._load(None)).copy, now=True)

    def _load(self, problem: Problem | None) -> Arrays | None:
        if self._path is None:
            return None
        arrays = difference = None
        if self._path.exists():
            header, arrays = archive.read(self._path, "checkpoint")
            # A file from when the GP was on by default names `gp=None`, which now goes unsaid.
            saved = {n: v for n, v in header["search"].items() if (n, v) != ("options.gp", "None")}
            saved.pop("options.refinement", None)  # Up to format 4 it could not change.
            difference = _first_difference(self._facts, saved)
        if problem and not difference:
            x = arrays["probe.x"] if arrays else _probe_points(problem)
            self._probe = {"probe.x": x, "probe.f": _probe(problem, x)}
            self._probe |= archive.pack("identity", problem.identity)
            if arrays and not self._is_same_function(problem, arrays):
                difference = "f or args"
        if difference:
            raise self.of_another_problem(difference)
        return arrays

    def of_another_problem(self, difference: str) -> ValueError:
        """The refusal to resume."""
        return ValueError(
            f"the checkpoint {self._path} belongs to another problem: it differs in "
            f"{difference}. Give another path, or delete the file to start again."
        )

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
