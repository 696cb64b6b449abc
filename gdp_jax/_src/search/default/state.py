"""The state of a default search between two rounds: all that a checkpoint needs."""

from typing import NamedTuple

import numpy as np

from gdp_jax._src.model.problem import Box
from gdp_jax._src.points.catalogue.catalogue import Catalogue
from gdp_jax._src.proof.prover.attempt import Attempt
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Task
from gdp_jax._src.search.results import archive
from gdp_jax._src.search.results.history import Stage, pack_stages, unpack_stages

PROOF_STAGE, DESCENT_STAGE = "prove", "descend"
_MOST_ENDS = 100_000
_SINCE_FORMAT_2 = ("attempt", "reconciled", "contradicted", "ends")
"""Fields that a file of format 1 lacks, and that start afresh. So do the ends and the proof's effort, before format 5."""


_IN_CODE, _IN_FILES = "catalogue.unconfirmed.", "catalogue.doubts."
"""The format has its own name for this field."""


class SearchState(NamedTuple):
    """What is known, and what it took."""

    catalogue: Catalogue
    chains: np.ndarray
    totals: np.ndarray
    """Values, gradients and Hessians computed."""
    attempt: Attempt
    rounds: int = 0
    """Those of runs, not of the proof."""
    runs: int = 0
    last_new: int = 0
    """The number of runs by the end of the last round that found something."""
    lowest: float = np.inf
    last_lower: int = 0
    """The number of runs by the end of the last round that lowered `lowest`."""
    refined: bool = False
    kac_rice: float = np.nan
    """The number of wanted points by the Kac–Rice integral, if it levelled off."""
    stages: tuple[Stage, ...] = ()
    reconciled: int = -1
    """The number of points when the catalogue was last held to its topology."""
    contradicted: bool = False
    """Whether it then fell short."""
    ends: np.ndarray = np.empty(0)
    """In a search for optima, the value at which each run ended, in order."""

    @classmethod
    def open(cls, box: Box, saved: archive.Arrays | None) -> "SearchState":
        """A new state, or the one that was saved."""
        chains = np.empty((0, 0, len(box.full_lower)), box.lower.dtype)
        new = cls(Catalogue.empty(box), chains, np.zeros(3, np.int64), Attempt.begin(box))
        if saved is None:
            return new
        saved = {name.replace(_IN_FILES, _IN_CODE): array for name, array in saved.items()}
        later = {k: v for k, v in new.arrays().items() if k.split(".")[1] in _SINCE_FORMAT_2}
        restored = archive.unpack("ledger", new, later | saved | {"ledger.stages": np.array(0)})
        return restored._replace(stages=unpack_stages(saved))

    @property
    def is_crowded(self) -> bool:
        """Whether most points were reached only once, so that far more are likely to be left."""
        hits = self.catalogue.points.hits
        return bool(len(hits) > 3 and np.mean(hits == 1) > 0.5)

    def with_ends(self, values: np.ndarray) -> "SearchState":
        """The state with more `ends`, as far as there is room."""
        return self._replace(ends=np.append(self.ends, values)[:_MOST_ENDS])

    def arrays(self) -> archive.Arrays:
        """The state as a checkpoint holds it."""
        arrays = archive.pack("ledger", self._replace(stages=()))
        del arrays["ledger.stages"]
        return {
            name.replace(_IN_CODE, _IN_FILES): array for name, array in arrays.items()
        } | pack_stages(self.stages)


def record(
    task: Task[Options], state: SearchState, catalogue: Catalogue, runs: int, name: str
) -> SearchState:
    """Enter a round of `runs` runs that ended with `catalogue`."""
    problem, runs, totals = task.problem, state.runs + runs, task.problem.meter.totals()
    is_new = (
        task.goal.watches(catalogue.points).sum() > task.goal.watches(state.catalogue.points).sum()
    )
    lowest = float(
        np.concatenate([catalogue.points.value, catalogue.unconfirmed.value]).min(initial=np.inf)
    )
    is_lower = task.goal.improves(lowest + problem.tolerances.distinct * abs(lowest), state.lowest)
    found, none = (
        int(task.goal.wants(catalogue.points).sum()),
        problem.box.embed(catalogue.points.x[:0]),
    )
    # Rounds of the proof that follow each other are one stage, with the descents that came first.
    is_runs = name not in (PROOF_STAGE, DESCENT_STAGE)
    goes_on = name == PROOF_STAGE and any(
        s.name in (name, DESCENT_STAGE) for s in state.stages[-1:]
    )
    earlier = state.stages[:-1] if goes_on else state.stages
    return state._replace(
        catalogue=catalogue,
        totals=totals,
        rounds=state.rounds + is_runs,
        runs=runs,
        last_new=runs if is_new or is_lower else state.last_new,
        lowest=min(lowest, state.lowest),
        last_lower=runs if is_lower else state.last_lower,
        stages=(*earlier, Stage(name, found, int(totals[0]), none)),
    )
