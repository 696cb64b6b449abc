"""`branches`: the whole bifurcation diagram in a box, with no starting point.

A branch of a smooth F either meets a face of the box or is closed. A closed one turns back in the parameter
somewhere, and there its Jacobian is singular. So the roots of a few square systems give a place on every branch.
Reference: Kuznetsov, Elements of Applied Bifurcation Theory (2004), chapter 10.
"""

import dataclasses
import functools
import signal
import time

import jax
import jax.numpy as jnp
import numpy as np

from gdp_jax._src.analyses.bifurcations import paths
from gdp_jax._src.analyses.bifurcations.diagram import Curve, Diagram, Equilibria
from gdp_jax._src.analyses.bifurcations.family import Family, Roughness
from gdp_jax._src.analyses.bifurcations.graph import Graph
from gdp_jax._src.analyses.bifurcations.ruler import Ruler
from gdp_jax._src.analyses.bifurcations.searches import Searches
from gdp_jax._src.base import checks
from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.numerics import stack_rows, take
from gdp_jax._src.base.parallel.signals import listening, stoppable
from gdp_jax._src.base.shapes import Arguments, Function, Key, Point, Rows
from gdp_jax._src.model.problem import Box
from gdp_jax._src.model.problem.box import Layout
from gdp_jax._src.model.problem.foreign import NumpyFunction
from gdp_jax._src.model.problem.placement import placed
from gdp_jax._src.model.problem.squares import joined
from gdp_jax._src.model.problem.tracing import check_call
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Call
from gdp_jax._src.search.entrances.conserved import conserved

_SLICES = (np.arange(5) + 0.618) / 5.2
"""Without a proof, the branches must pass through all roots at these shares of the parameter's range."""
_LEFT_OUT = (
    " The way between those places is followed numerically.",
    " The way between those places is followed numerically, and so is the stability: Hopf points that "
    "lie close together may be missing.",
)
"""What no proof covers, in one unknown and in more."""


def _whole_box(states: Box, interval: tuple[float, float]) -> Box:
    """That of the free coordinates and the parameter."""
    ends = np.asarray(interval)
    if ends.shape != (2,) or ends.dtype.kind not in "iuf":
        raise TypeError(f"interval must be the parameter's range, as (low, high), not {interval!r}")
    if not -np.inf < ends[0] < ends[1] < np.inf:
        raise ValueError(
            f"the parameter's range must be finite, with low below high, not {interval!r}"
        )
    box = Box.from_bounds(
        np.append(states.lower, ends[0]), np.append(states.upper, ends[1]), states.lower.dtype
    )
    names = *(states.layout.names()[i] for i in states.free), "p"
    return dataclasses.replace(box, layout=dataclasses.replace(box.layout, labels=names))


def _verdict(
    family: Family, searches: Searches, graph: Graph, rough: Roughness, is_empty: bool
) -> tuple[bool, bool, str]:
    """Whether the diagram is complete, whether that is proved, and the grounds."""
    doubts, is_proved = searches.doubts[:1], rough.is_known and not len(searches.unresolved)
    if rough.place is not None:
        doubts.append(
            f"F may not be smooth near (x, p) = {family.box.show(rough.place)}, and a branch could end or "
            "turn back there unseen."
        )
    for unit in graph.surprises[:1]:
        doubts.append(
            f"The branches and the searches disagree at {len(graph.surprises)} place(s), as at (x, p) = "
            f"{family.box.show(family.place(unit))}."
        )
    if is_empty and not is_proved:
        doubts.append("No branch was found, but it is not proved that there is none.")
    if doubts:
        return False, False, " ".join(["Branches may be missing.", *doubts])
    grounds = "every branch of a smooth F meets a face of the box or has a fold or a crossing"
    left_out = _LEFT_OUT[family.dimension > 1] * (not is_empty)
    if is_proved:
        return (
            True,
            True,
            f"Proved: {grounds}, and bounds leave room for no other such place.{left_out}",
        )
    if rough.is_known and _is_left_only_at_nodes(family, searches, graph):
        return True, False, (
            f"Proved apart from small boxes round {sum(node.cube > 0 for node in graph.nodes)} singular "
            f"point(s): {grounds}, and bounds leave room for no other such place outside them.{left_out}"
        )  # fmt: skip
    return True, False, (
        f"Searched, not proved: {grounds}. The searches for those places have no doubts, and the branches "
        f"pass through every root found at {len(_SLICES)} other values of the parameter.{left_out}"
    )  # fmt: skip


def _is_left_only_at_nodes(family: Family, searches: Searches, graph: Graph) -> bool:
    left = family.ruler.unit(searches.unresolved)
    return all(any(node.holds(box).all() for node in graph.nodes) for box in left)


def _diagram(family: Family, searches: Searches, graph: Graph, rough: Roughness) -> Diagram:
    states, box = family.states, family.box

    def located(unit: Rows) -> tuple[np.ndarray, Rows, Layout]:
        z = box.clip(family.place(unit))
        return z[:, -1], states.embed(z[:, :-1]), states.layout

    def in_order(places: list[np.ndarray]) -> Equilibria:
        unit = np.reshape(places, (-1, box.dimension))
        unit = unit[paths.is_in_box(family, unit)]
        return Equilibria(*located(unit[np.lexsort(unit.T.round(9))]))

    if searches.doubts:
        graph.drop_doubtful_places()
    parts = [part for path in paths.joined(graph.nodes) for part in paths.within_box(family, path)]
    parts.sort(key=lambda part: part.unit[0, ::-1].round(9).tolist())
    traced = [paths.with_stability(family, part, searches.is_late) for part in parts]
    verdict = _verdict(family, searches, graph, rough, not parts)
    return Diagram(
        curves=[Curve(*located(unit), index) for unit, index, _ in traced],
        folds=in_order([node.unit for node in graph.nodes if node.is_fold]),
        hopfs=in_order([unit for *_, hopfs in traced for unit in hopfs]),
        crossings=in_order([node.unit for node in graph.nodes if node.is_crossing]),
        complete=verdict[0],
        proved=verdict[1],
        message=verdict[2],
        lower=states.full_lower,
        upper=states.full_upper,
        interval=(float(box.lower[-1]), float(box.upper[-1])),
    )


def _family(
    f: Function, lower: Point, upper: Point, interval: tuple[float, float], args: Arguments
) -> Family:
    states = Box.from_bounds(lower, upper, jax.dtypes.canonicalize_dtype(float))
    if states.dimension > checks.MAX_BRANCH_UNKNOWNS:
        raise ValueError(
            f"there are {states.dimension} unknowns, past the limit of {checks.MAX_BRANCH_UNKNOWNS} for "
            "branches, which searches every face of the box: use roots and follow"
        )
    return Family(f, states, _whole_box(states, interval), tuple(args))


def _traced(family: Family, searches: Searches, may_prove: bool) -> Diagram:
    found = stack_rows([searches.folds(), searches.on_faces(family.outer)])
    family.ruler = Ruler.fitted(family.box, np.where(found.inward, np.nan, found.z), found.z_error)
    graph = Graph(family, searches)
    graph.add(found)
    graph.follow_all()
    graph.check(take(found, ~found.isolated))
    may_prove &= not searches.is_late()
    rough = family.roughness(searches.is_late) if may_prove else Roughness(False)
    is_closed = rough.is_known and _is_left_only_at_nodes(family, searches, graph)
    if rough.place is not None or not is_closed:
        values = family.box.lower[-1] + _SLICES * family.box.width[-1]
        graph.check(
            stack_rows([searches.across(family.outer, family.dimension, p) for p in values])
        )
    return _diagram(family, searches, graph, rough)


def _within(diagram: Diagram, constraint: Function, args: Arguments, near: float) -> Diagram:
    """The diagram without what lies off the constraint's set, as it can if that alone is kept to."""
    layout, width = diagram.folds.layout, diagram.upper - diagram.lower

    def totals(x: jax.Array, p: float) -> jax.Array:
        return joined(constraint(layout.unflatten(x), p, *args))

    def is_on(places: Equilibria) -> np.ndarray:
        pairs = zip(map(jnp.asarray, places.vectors), places.parameter, strict=True)
        return np.array(
            [
                (abs(totals(*each)) <= near * abs(jax.jacrev(totals)(*each)) @ width).all()
                for each in pairs
            ],
            bool,
        )

    special = {
        name: (places := getattr(diagram, name))[is_on(places)]
        for name in ("folds", "hopfs", "crossings")
    }
    curves = [curve for curve in diagram.curves if is_on(curve[[len(curve) // 2]])[0]]
    return dataclasses.replace(diagram, curves=curves, **special)


@stoppable
def branches(
    f: Function,
    lower: Point,
    upper: Point,
    interval: tuple[float, float],
    args: Arguments = (),
    key: Key = 0,
    options: Options | None = None,
    *,
    constraint: Function | None = None,
) -> Diagram:
    """Find every branch of `f(x, p, *args) = 0` in a box, with its stability as an equilibrium of dx/dt = f.

    Args:
        f: A JAX function that returns real numbers shaped like x. For a landscape, it is minus the gradient.
        lower, upper: The box of x, as in `roots`.
        interval: The range of the parameter p, as `(low, high)`.
        args, key: As in `find`.
        options: Those of the searches for roots. All of them together keep to its budgets.
        constraint: A JAX function of `(x, p, *args)` that dx/dt = f conserves. The branches are those on which it is
            zero, and their stability is that within this set.

    Returns:
        The branches, with their folds, Hopf points and crossings.

    >>> diagram = branches(lambda x, p: p + x - x**3 / 3, -3, 3, (-1, 1))
    >>> len(diagram.curves), diagram.folds.parameter.round(6).tolist(), diagram.proved
    (1, [-0.666667, 0.666667], True)
    """
    check_call(f, args)
    if isinstance(f, NumpyFunction):
        raise TypeError(
            "branches needs the second derivatives of a JAX function, and cannot take from_numpy"
        )
    checks.check_type("options", options := Options() if options is None else options, Options)
    if options.gp:
        raise ValueError("Options.gp fits the values of a scalar function, which a system lacks")
    start = time.monotonic()
    if constraint is not None:
        middle = _whole_box(Box.from_bounds(lower, upper, float), interval).from_unit(
            np.array(0.5)
        )[-1]
        f = conserved(Call(f, lower, upper, (middle, *args), constraint=constraint), options).field
    make = functools.partial(_family, f, lower, upper, interval, args)
    family = placed(Hardware.current(), options.dtype, make, lambda made: made.problem)
    with family.problem.settings(), listening(signal.SIGINT, signal.SIGTERM) as request:
        searches = Searches(family, key, options, request, start)
        diagram = _traced(family, searches, options.proof is not False)
        return (
            _within(diagram, constraint, args, family.tolerances.coarse) if constraint else diagram
        )
