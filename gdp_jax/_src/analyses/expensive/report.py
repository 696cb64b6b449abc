"""What a campaign's calls say, and whether that is all."""

import functools
from typing import Any, NamedTuple

import numpy as np

from gdp_jax._src.analyses.expensive import gaps
from gdp_jax._src.analyses.expensive.parts import Part, Partition
from gdp_jax._src.analyses.inference import roots, summary
from gdp_jax._src.analyses.inference.roots import DrawnRoots
from gdp_jax._src.base.numerics import stack_rows, take
from gdp_jax._src.base.parallel import Team
from gdp_jax._src.model.problem import Box
from gdp_jax._src.points.catalogue.goals import Goal
from gdp_jax._src.points.catalogue.number import NumberPosterior
from gdp_jax._src.points.verification.points import Points
from gdp_jax._src.search.results.assembly import assemble
from gdp_jax._src.search.results.history import Stage
from gdp_jax._src.search.results.result import Result

_DRAWS, _NOISY_DRAWS = 40, 256
_SURE = 0.95
"""The posterior probability of the listed number of points at which the list is `complete`."""
_CLEAR = 2.0
"""Standard deviations by which the slopes round a point must stand out. A GP ripples where it knows little."""
_NAMED = 4
_STATES = {
    "smooth": "its own GP",
    "flat": "a flat f",
    "unresolved": "too few calls for a GP",
    "failed": "calls that failed",
}


class _Found(NamedTuple):
    """The points of a part."""

    points: Points
    fields: dict[str, np.ndarray]
    drawn: DrawnRoots
    is_listed: np.ndarray
    """Of all its candidates."""


def _found(
    box: Box, goal: Goal, partition: Partition, number: int, draws: int, random: np.random.Generator
) -> _Found:
    """The points that most posterior draws share."""
    part = partition.parts[number]
    surrogate = part.surrogate
    assert surrogate is not None
    ensemble = surrogate.ensemble(random)
    of_mean = surrogate.roots(ensemble.central, random)
    drawn = roots.of_draws(ensemble, of_mean.x, draws, Team(), random)
    found = summary.summarise(ensemble, of_mean, drawn, draws)
    is_own = partition.owners(part.to_box(found.roots.x)) == number
    found = take(found, summary.is_wanted(goal, found.indices) & found.is_of_mean & is_own)
    is_likely = (found.probability > 0.5) & (found.clearness > _CLEAR)
    is_listed = found.is_clear if surrogate.noise else is_likely
    if len(partition.parts) > 1:
        # Where one GP has failed, another is not taken at its word.
        is_shown = partition.shows(part.to_box(found.roots.x), found.indices)
        is_listed &= is_shown | surrogate.agreement(found.roots.x)[0]
    listed = take(found, is_listed)
    value = surrogate.values(ensemble.central, listed.roots.x)
    fields = {
        "confirmed": surrogate.confirms(listed.roots),
        "kind_probability": listed.probability,
        "draws": box.embed(box.lower + part.to_box(listed.places) * box.width),
    }
    fields["draws"][np.isnan(listed.places[..., 0])] = np.nan
    listed = listed._replace(roots=listed.roots.within(part.low, part.side))
    return _Found(
        summary.as_points(box, listed, value, 1 / surrogate.warp.slope(value)),
        fields,
        take(drawn, partition.owners(part.to_box(drawn.x)) == number),
        is_listed,
    )


def _landscape(box: Box, partition: Partition, x: np.ndarray) -> np.ndarray:
    return partition.values(box.to_unit(x[:, box.free]))


def _parts_note(box: Box, partition: Partition) -> str:
    def named(part: Part) -> str:
        x = partition.data.inputs[part.calls]
        middle = x[np.linalg.norm(x - x.mean(axis=0), axis=1).argmin()]
        return f"{_STATES[part.state]} round {box.show(box.from_unit(middle))}"

    parts = partition.parts
    names = [*map(named, parts[:_NAMED]), *[f"{len(parts) - _NAMED} more"] * (len(parts) > _NAMED)]
    return (
        f"No one GP explains all the calls, so the box has {len(parts)} parts: {', '.join(names)}. "
        "A point where they meet, such as a kink or the foot of a wall, may be missing."
    )


def _cover(calls: np.ndarray, random: np.random.Generator) -> tuple[str, list[str]]:
    """A note on what could hide between the calls, and a doubt if that is much."""
    share = np.ceil(1e3 * gaps.widest(calls, random)) / 10
    note = f"A feature up to {share:.1f}% of the box's side in width could hide between the calls."
    doubt = "A large part of the box has no call: raise max_evaluations."
    return note, [doubt] * (not gaps.is_covered(calls, random))


def _findings(
    box: Box, goal: Goal, partition: Partition, random: np.random.Generator
) -> tuple[Points, dict[str, Any], list[str], list[str]]:
    """The points, their fields, notes, and each reason not to call the list complete."""
    parts, data = partition.parts, partition.data
    is_noisy = any(part.surrogate and part.surrogate.noise for part in parts)
    draws = _NOISY_DRAWS if is_noisy else _DRAWS
    note, doubts = _cover(data.inputs[np.isfinite(data.values)], random)
    if len(parts) > 1:
        doubts.append(_parts_note(box, partition))
    fields: dict[str, Any] = {"landscape": functools.partial(_landscape, box, partition)}
    each = [
        _found(box, goal, partition, n, draws, random) for n, p in enumerate(parts) if p.surrogate
    ]
    if not each:
        constant = (
            f"f is constant at all the calls, where it is {data.values[parts[0].calls[0]]:g}."
        )
        return Points.empty(box), fields, [], [*[constant] * (len(parts) == 1), note, *doubts]
    points, own, drawn, is_listed = stack_rows(each)
    if not is_noisy:
        del own["draws"]
    number = summary.number_of(goal, drawn, draws)
    chance = float(number.probability[number.support == points.size].sum())
    notes = ["The values are modelled with noise."] * is_noisy
    (notes if chance >= _SURE else doubts).append(
        f"{chance:.0%} of posterior draws have this number of points."
    )
    unsure, doubtful = int((~own["confirmed"]).sum()), int((~is_listed).sum())
    if unsure or doubtful:
        doubts.append(
            f"{unsure} listed points are not confirmed and {doubtful} doubtful ones are not listed: raise max_evaluations."
        )
    fields |= own | {"number_posterior": number, "unconfirmed": unsure + doubtful}
    return points, fields, [*notes, note], doubts


def report(
    box: Box,
    goal: Goal,
    values: np.ndarray,
    partition: Partition | None,
    jac: bool,
    status: str,
    random: np.random.Generator,
) -> Result:
    """The result of the calls that gave these values. It is complete only if nothing raises a doubt."""
    calls, failed, d = len(values), int((~np.isfinite(values)).sum()), len(box.full_lower)
    first = [f"{calls} evaluations were made" + f", of which {failed} failed" * bool(failed) + "."]
    first += ["The search was interrupted."] * (status == "interrupted")
    if partition:
        points, fields, notes, doubts = _findings(box, goal, partition, random)
    else:
        points, fields, notes = Points.empty(box), {}, []
        doubts = ["That is too few to fit a GP: raise max_evaluations."]
    defaults: dict[str, Any] = {
        "number_posterior": NumberPosterior.from_stages([]),
        "unconfirmed": 0,
    }
    return assemble(
        box,
        points,
        method="find_expensive",
        complete=not (doubts or failed),
        status=status,
        message=" ".join(first + notes + doubts),
        n_values=calls,
        n_gradients=calls * jac,
        n_hessians=0,
        stages=(Stage("evaluate", points.size, calls, np.empty((0, d)), gp_points=calls - failed),),
        chains=np.empty((0, 0, d)),
        **defaults | fields,
    )
