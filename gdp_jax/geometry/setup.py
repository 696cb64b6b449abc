"""Give a problem its symmetry and its constraint, and check both on f."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax.geometry import constraints, invariance
from gdp_jax.geometry.quotient import Quotient
from gdp_jax.geometry.surface import OnManifold
from gdp_jax.numerics import own_settings
from gdp_jax.problem import Problem
from gdp_jax.problem.box import Layout, is_array
from gdp_jax.problem.tracing import trace
from gdp_jax.programs import inspection
from gdp_jax.programs.reading import read
from gdp_jax.shapes import Arguments, Function, Rows, Vector

_SAMPLES, _CHECKED = 256, 32


def _vector(constraint: Function, layout: Layout, args: Arguments, full: Vector) -> Array:
    leaves = jax.tree.leaves(constraint(layout.unflatten(full), *args), is_leaf=is_array)
    parts = [jnp.ravel(jnp.asarray(leaf)) for leaf in leaves]
    if not sum(part.size for part in parts) or not all(part.dtype.kind == "f" for part in parts):
        raise TypeError("constraint must return real numbers that are zero on its surface")
    return jnp.concatenate([part.astype(full.dtype) for part in parts])


def _on_surface(problem: Problem, space: Quotient, args: Arguments, optimum: bool) -> Problem:
    plain, rigid, d = problem.objective, space.group.rigid, problem.dimension
    jaxpr = trace(space.constraint, problem.box, args, _vector) if space.constraint else None
    program = jaxpr and read(jaxpr)
    space.equations = jaxpr.out_avals[0].size if jaxpr else 0
    if space.equations >= d:
        raise ValueError(
            f"{space.equations} equations in {d} free coordinates leave no surface to search"
        )

    def make() -> OnManifold:
        cost = inspection.cost(jaxpr.jaxpr) if jaxpr else 0
        return OnManifold(plain, rigid, space.cluster_shape or (), program, cost)

    # Custom derivatives may capture data that the constraint's form does not show.
    is_kept = not (program and program.rules)
    key = (OnManifold, rigid, space.cluster_shape, program and program.form)
    evaluator = plain.keep(key, make) if is_kept else make()
    problem = dataclasses.replace(problem, evaluator=evaluator, rests=optimum)
    if space.can_fall_apart:
        problem = problem.with_max_gap(np.inf)
    if not (program and evaluator.lifted_constraint):
        return problem
    data = jax.device_put(evaluator.lifted_constraint.data(program))
    return dataclasses.replace(
        problem, frame=problem.frame._replace(constraint=data), constraint=program
    )


@np.errstate(all="ignore")
def _check(problem: Problem, space: Quotient, given: Rows) -> None:
    box = problem.box
    x = np.concatenate(
        [given, box.from_unit(np.random.default_rng(0).random((_SAMPLES, box.dimension)))]
    )
    if space.on_manifold:
        derivatives = problem.derivatives(x if space.constraint else x[-_CHECKED:])
        is_on = np.isfinite(derivatives.value)
        if space.constraint:
            is_on |= (derivatives.x != x).any(axis=1)
            space.singular = constraints.check_surface(
                problem, space.equations, x, derivatives.x[is_on]
            )
            x = derivatives.x[is_on]
        closed = np.trace(np.nan_to_num(derivatives.normal), axis1=1, axis2=2)
        space.dimension = box.dimension - round(closed.max())
        if space.dimension < 1:
            raise ValueError("the symmetry and the constraint leave x no direction to move in")
    x = x[-_CHECKED:]
    if fault := invariance.counterexample(problem, x, space.moves):
        raise ValueError(f"the symmetry is wrong: {fault}")


def restricted(problem: Problem, args: Arguments, optimum: bool, given: Rows) -> Problem:
    """The problem within its space, checked at random places and at the `given` ones.

    These evaluations are not charged to the search.
    """
    space = problem.space
    if not isinstance(space, Quotient):
        return problem
    if space.on_manifold and problem.is_system:
        raise ValueError(
            "roots takes Periodic, Permutation and Finite, but not Rigid: fix the position and the "
            "orientation with equal bounds"
        )
    if space.on_manifold:
        problem = _on_surface(problem, space, args, optimum)
    with own_settings():
        _check(problem.alone(), space, given)
    return problem
