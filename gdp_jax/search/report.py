"""Say why a search ended and what it could not confirm. docs/troubleshooting.md lists these."""

import numpy as np

from gdp_jax.catalogue.examine import Verdict
from gdp_jax.catalogue.number import NumberPosterior
from gdp_jax.numerics import take
from gdp_jax.problem import Problem
from gdp_jax.results.assembly import account, assemble
from gdp_jax.results.result import Result
from gdp_jax.search import stopping
from gdp_jax.search.ledger import Ledger
from gdp_jax.search.options import Options
from gdp_jax.search.setup import Task

ENDINGS = {
    "saturated": "The last {quiet:,} of {runs:,} runs found nothing new.",
    "evaluations": "The budget of evaluations ended the search: raise max_evaluations to go on.",
    "seconds": "The time budget ended the search: raise max_seconds to go on.",
    "interrupted": "The search was interrupted; this is what it had found.",
    "full": "The catalogue is full, and {overflow:,} more points with worse values were left out: "
    "raise max_points, narrow the box, or use count.",
    "crowded": "There are too many optima to list, and the best has stood for over a third of "
    "{runs:,} runs: set max_evaluations or max_seconds to search for longer.",
    "effort": "The default limit on effort ended the search: set max_evaluations or max_seconds "
    "to go on, or use count.",
}
_DOUBTS = {
    Verdict.ROUGH: "{runs:,} runs ended where f is not smooth (a kink, a pole or the edge of its "
    "domain), as at {x}; such places are not listed.",
    Verdict.FADED: "{runs:,} runs ended where f is flat because its gradient underflows, as at {x}; "
    "nothing can be confirmed there, so narrow the box or take the logarithm of f.",
    Verdict.UNSETTLED: "{runs:,} runs ended nearly stationary but could not be confirmed, as at {x}; "
    "they are not listed.",
}
BEATEN = "better than any listed point"
_BLURRED = 1e-4


def _show(problem: Problem, x: np.ndarray) -> str:
    return np.array2string(
        problem.box.embed(x), precision=6, threshold=8, separator=", ", max_line_width=999
    )


def precision_notes(problem: Problem) -> list[str]:
    """A notice if f holds numbers that are less precise than the search's."""
    narrow = problem.objective.narrow_type
    return (
        [f"f uses {narrow} data or arithmetic, which limits the precision of the points."]
        if narrow
        else []
    )


def _notes(task: Task[Options], ledger: Ledger, status: str) -> tuple[list[str], int]:
    problem, (points, doubts, tally, overflow) = task.problem, ledger.catalogue
    wanted, hits = task.goal.wants(points), stopping.hits(task, ledger)
    notes = [
        ENDINGS[status].format(
            quiet=ledger.runs - ledger.last_new, runs=ledger.runs, overflow=overflow
        )
    ]
    if overflow and status != "full":
        notes.append(ENDINGS["full"].format(overflow=overflow))
    if not wanted.any():
        notes.append("No point of the wanted kind was found in the box.")
    if once := int((hits == 1).sum()):
        notes.append(
            f"{once:,} of the points were reached only once, so others like them may be left."
        )
    if stopping.count_is_higher(task, ledger):
        notes.append(f"The Kac-Rice count is about {ledger.kac_rice:.3g}, more than were found.")
    if not points.isolated.all():
        notes.append(
            "Some stationary points are not isolated: f is flat along a curve or a surface, and a few "
            "representatives count as degenerate. Fix a parameter with equal bounds to remove a symmetry."
        )
    blurred = wanted & points.isolated & (points.radius.max(axis=1) > _BLURRED)
    if blurred.any():
        notes.append(
            f"Rounding locates {blurred.sum():,} of the points only to {points.radius[blurred].max():.0e} "
            "of the box, and would hide others that close to them."
        )
    unconfirmed = 0
    for verdict, text in _DOUBTS.items():
        for x in doubts.x[doubts.verdict == verdict][:1]:
            notes.append(text.format(runs=tally[verdict], x=_show(problem, x)))
            unconfirmed += int(tally[verdict])
    if stopping.is_beaten(task, ledger):
        notes.append(
            f"An unconfirmed run reached f = {problem.sign * doubts.value[0]:.10g} at "
            f"{_show(problem, doubts.x[0])}, {BEATEN}."
        )
    return notes + precision_notes(problem), unconfirmed


def report(method: str, task: Task[Options], ledger: Ledger, status: str) -> Result:
    """The result of a search that ended with `status`."""
    problem, points = task.problem, ledger.catalogue.points
    notes, unconfirmed = _notes(task, ledger, status)
    counts = [stage.points for stage in ledger.stages if stage.name != "refine"]
    return assemble(
        problem.box,
        take(points, task.goal.wants(points)),
        problem.sign,
        method=method,
        complete=stopping.is_complete(task, ledger, status),
        status=status,
        message=" ".join(notes),
        unconfirmed=unconfirmed,
        number_posterior=NumberPosterior.from_stages(counts),
        stages=ledger.stages,
        chains=ledger.chains,
        **account(problem, problem.meter.totals()),
    )
