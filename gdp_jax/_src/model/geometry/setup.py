"""Give a problem its symmetry and its constraint, and check both on f."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from gdp_jax._src.base.checks import MAX_CONSTRAINTS
from gdp_jax._src.base.numerics import own_settings
from gdp_jax._src.base.shapes import Arguments, Function, Jaxpr, Rows, Vector
from gdp_jax._src.model.geometry import constraints, invariance
from gdp_jax._src.model.geometry.cores import cores
from gdp_jax._src.model.geometry.quotient import Quotient
from gdp_jax._src.model.geometry.region import InRegion
from gdp_jax._src.model.geometry.surface import OnManifold
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.model.problem.box import Layout, is_array
from gdp_jax._src.model.problem.tracing import trace
from gdp_jax._src.model.programs import inspection
from gdp_jax._src.model.programs.reading import read

_SAMPLES, _CHECKED = 256, 32
_TOWARDS_THE_CORE = 0.25
"""In a very wide box, this power draws most samples near to its core."""
_MEANINGS = {"constraint": "zero on its surface", "inequality": "at most zero where x is feasible"}
Places = Callable[[Problem], Rows]


def _vector(name: str, function: Function, layout: Layout, args: Arguments, full: Vector) -> Array:
    leaves = jax.tree.leaves(function(layout.unflatten(full), *args), is_leaf=is_array)
    parts = [jnp.ravel(jnp.asarray(leaf)) for leaf in leaves]
    if not sum(part.size for part in parts) or not all(part.dtype.kind == "f" for part in parts):
        raise TypeError(f"{name} must return real numbers that are {_MEANINGS[name]}")
    return jnp.concatenate([part.astype(full.dtype) for part in parts])


def _traced(problem: Problem, space: Quotient, args: Arguments) -> Jaxpr:
    """The equations and then the inequalities as one vector, if there are any. It also counts them."""
    parts = {
        name: trace(function, problem.box, args, functools.partial(_vector, name))
        for name in _MEANINGS
        if (function := getattr(space, name)) is not None
    }
    space.equations, space.inequalities = (
        parts[n].out_avals[0].size if n in parts else 0 for n in _MEANINGS
    )
    if len(parts) < 2:
        return next(iter(parts.values()), None)
    functions = [jaxpr_as_fun(part) for part in parts.values()]
    return jax.make_jaxpr(lambda x: jnp.concatenate([f(x)[0] for f in functions]))(
        problem.box.full_lower
    )


def on_surface(problem: Problem, space: Quotient, args: Arguments) -> Problem:
    """The problem with the evaluator and the programs of its constraints or rigid motions."""
    plain, rigid, d = problem.objective, space.group.rigid, problem.dimension
    jaxpr = _traced(problem, space, args)
    if (count := space.equations + space.inequalities) > MAX_CONSTRAINTS:
        raise ValueError(
            f"there are {count:,} equations and inequalities, past the limit of {MAX_CONSTRAINTS:,}: "
            "leave out those that cannot hold x, or join several by jnp.max"
        )
    program, sizes = jaxpr and read(jaxpr), (space.equations, space.inequalities)
    if space.equations >= d:
        raise ValueError(
            f"{space.equations} equations in {d} free coordinates leave no surface to search"
        )

    def make() -> OnManifold:
        cost = inspection.cost(jaxpr.jaxpr) if jaxpr else 0
        sort = InRegion if space.inequalities else OnManifold
        return sort(plain, rigid, space.cluster_shape or (), program, cost, sizes)

    # Custom derivatives may capture data that the constraint's form does not show.
    is_kept = not (program and program.rules)
    key = (OnManifold, rigid, space.cluster_shape, program and program.form, sizes)
    evaluator = plain.keep(key, make) if is_kept else make()
    problem = dataclasses.replace(problem, evaluator=evaluator, rests=problem.walls_hold)
    if space.can_fall_apart:
        problem = problem.with_max_gap(np.inf)
    if not (program and evaluator.lifted_constraint):
        return problem
    data = jax.device_put(evaluator.lifted_constraint.data(program))
    return dataclasses.replace(
        problem, frame=problem.frame._replace(constraint=data), constraint=program
    )


@np.errstate(all="ignore")
def _check(problem: Problem, space: Quotient, given: Rows, elsewhere: Places) -> Rows:
    """Returns the `given` places, with any that had to be sought `elsewhere`."""
    box, problem = problem.box, problem.without_contact()
    random, zero = np.random.default_rng(0), box.clip(0 * box.lower)
    x = box.from_unit(random.random((_SAMPLES, box.dimension)))
    shrink = np.asarray(box.core) ** random.random((_SAMPLES, 1)) ** _TOWARDS_THE_CORE
    x = np.concatenate([given, box.clip(np.where(box.has_core, zero + shrink * (x - zero), x))])
    if space.on_manifold:
        derivatives = problem.derivatives(x if space.is_constrained else x[-_CHECKED:])
        is_on = np.isfinite(derivatives.value)
        if space.is_constrained:
            is_on |= (derivatives.x != x).any(axis=1)
            if space.equations:
                space.singular = constraints.check_surface(
                    problem, space.equations, x, derivatives.x[is_on]
                )
            if not is_on.any():
                return _check(
                    problem, space, np.concatenate([given, elsewhere(problem)]), elsewhere
                )
            x = derivatives.x[is_on]
        closed = np.trace(np.nan_to_num(derivatives.normal), axis1=1, axis2=2)
        space.dimension = box.dimension - round(closed.max())
        if space.dimension < 1:
            raise ValueError("the symmetry and the constraint leave x no direction to move in")
    x = x[-_CHECKED:]
    if fault := invariance.counterexample(problem, x, space.moves):
        raise ValueError(f"the symmetry is wrong: {fault}")
    return given


def restricted(
    problem: Problem, args: Arguments, given: Rows, elsewhere: Places
) -> tuple[Problem, Rows]:
    """The problem within its space, checked at random places and at the `given` ones; and the places to start from.

    If none of those leads to a feasible place, `elsewhere` must give some or raise. These evaluations are not charged to the search.
    """
    space = problem.space
    if not isinstance(space, Quotient):
        return problem, given
    if space.on_manifold:
        problem = on_surface(problem, space, args)
    with own_settings():
        if space.is_constrained and not space.cluster_shape:
            problem = problem.with_core(cores(problem.alone()))
        return problem, _check(problem.alone(), problem.space, given, elsewhere)  # type: ignore[arg-type]
