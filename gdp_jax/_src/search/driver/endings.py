"""Why a search ends, and what to do about it. docs/troubleshooting.md lists these."""

import enum

from gdp_jax._src.model.problem import Problem


class Ending(enum.StrEnum):
    """The `status` of a result."""

    SATURATED = "saturated"
    FINISHED = "finished"
    EVALUATIONS = "evaluations"
    SECONDS = "seconds"
    INTERRUPTED = "interrupted"
    STOPPED = "stopped"
    FULL = "full"
    CROWDED = "crowded"
    EFFORT = "effort"

    def advice(self, **figures: int) -> str:
        """A sentence for the message, if there is anything to say."""
        return _ADVICE.get(self, "").format(**figures)


_ADVICE = {
    Ending.SATURATED: "The last {quiet:,} of {runs:,} runs found nothing new.",
    Ending.EVALUATIONS: "The budget of evaluations ended the search: raise max_evaluations to go on.",
    Ending.SECONDS: "The time budget ended the search: raise max_seconds to go on.",
    Ending.INTERRUPTED: "The search was interrupted; this is what it had found.",
    Ending.STOPPED: "The search was stopped; this is what it had found.",
    Ending.FULL: "The catalogue is full, and {overflow:,} more points with worse values were left out: "
    "raise max_points, narrow the box, or use count.",
    Ending.CROWDED: "There are too many optima to list, and the best has stood for over a third of "
    "{runs:,} runs: set max_evaluations or max_seconds to search for longer.",
    Ending.EFFORT: "The default limit on effort ended the search: set max_evaluations or max_seconds "
    "to go on, or use count.",
}


def precision_notes(problem: Problem) -> list[str]:
    """A notice if f holds numbers that are less precise than the search's."""
    if not (narrow := problem.objective.narrow_type):
        return []
    return [f"f uses {narrow} data or arithmetic, which limits the precision of the points."]
