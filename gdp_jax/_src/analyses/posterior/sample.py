"""`sample`: check the call, run the sampler, and say how far its answer can be trusted."""

import dataclasses

import jax
import numpy as np
from scipy import special

from gdp_jax._src.analyses.posterior.adaptation import Sampler, Weighted
from gdp_jax._src.analyses.posterior.copies import check_symmetry
from gdp_jax._src.analyses.posterior.modes import Modes, ascend, with_strays
from gdp_jax._src.analyses.posterior.record import Posterior
from gdp_jax._src.analyses.posterior.widening import moved_out, widened
from gdp_jax._src.base import checks
from gdp_jax._src.base.numerics import stack_rows, take
from gdp_jax._src.base.parallel import Team
from gdp_jax._src.base.shapes import Arguments, Communicator, Function, Key, PerRow, Rows
from gdp_jax._src.base.weights import log_sum, systematic_resample
from gdp_jax._src.model.geometry.setup import restricted
from gdp_jax._src.model.problem import Box, Problem
from gdp_jax._src.model.problem.box import Layout
from gdp_jax._src.model.problem.guessed import BoxedDensity
from gdp_jax._src.model.problem.placement import placed
from gdp_jax._src.points.survey.survey import scatter
from gdp_jax._src.proof.prover.feasibility import feasible_places
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Call
from gdp_jax._src.search.entrances.calls import maximize
from gdp_jax._src.search.results.checkpoint import check_ranks_agree, describe
from gdp_jax._src.search.results.result import Result, check_finite

_MOST_DRAWS, _MOST_MODES, _MOST_DIMENSIONS = 10_000_000, 512, 200
_LEAST_LOG_SHARE = -25.0
"""A mode whose mass by Laplace's approximation is this far below the greatest is not sampled."""
_SCOUTS = 256
"""Ascents from all over the box, which look for maxima that were not given."""
_NOT_A_MODE = 0.5
"""A given point is refused if an ascent from it raises the log density by this."""
_MATTERS = 0.005
"""The least share of the mass that is a reason for doubt."""
_LEAST_SIZE, _HEAVIEST = 1_000, 0.01
"""Weights are too uneven if their effective size is below the first, or one has the second share of all."""
_UNSEEN_TAILS = 0.005
"""About this share of a bent or heavy-tailed mode lies where no particle goes. The spread of the
weights cannot show that, so it is added to the error."""
_SIZE_PER_DRAW = 2
"""Draws are resampled from particles of this many times their effective size, so few are repeated."""
_BY_A_FACE = 0.02
"""Of the box."""
_WIDENINGS, _WIDER = 4, 3
"""A guessed face that the mass reaches moves out so often at most, by so many sides."""
_NUDGE = 1e-3
"""An ascent from a given mode begins so many standard errors from it, as it would stay on a minimum."""
_FEWEST_GRAINS, _COARSEST_HEIGHT = 30, 0.01
"""A mode must be so many of the least changes of x wide, and rounding must change its log density by less than the second."""


def _problem(
    log_density: Function, modes: Result, args: Arguments, key: Key, team: Team
) -> Problem:
    checks.check_type("modes", modes, Result)
    check_finite("sample", modes)
    if modes.method not in ("maximize", "minimize") or not len(modes) + len(modes.unlisted):
        found = f"{len(modes)} point(s) from {modes.method}"
        raise ValueError(f"modes must hold at least one maximum from gdp_jax.maximize, not {found}")
    lower, upper = map(modes.layout.unflatten, (modes.lower, modes.upper))
    call = Call(log_density, lower, upper, symmetry=modes.symmetry)
    problem = Problem.create(
        log_density, lower, upper, args, key, sign=-1, team=team, make_space=call.space
    )
    if problem.space.on_manifold or modes.multipliers.shape[1] or modes.active.shape[1]:
        raise ValueError("sample needs a density on a box, and cannot follow Rigid or a constraint")
    if problem.dimension > _MOST_DIMENSIONS:
        raise ValueError(
            f"sample takes at most {_MOST_DIMENSIONS} coordinates, not {problem.dimension:,}"
        )
    x = problem.real(np.vstack([modes.vectors, modes.unlisted])[:, problem.box.free])
    check_symmetry(problem.space, x)
    return restricted(problem, args, x, feasible_places)[0]


def _scouted(problem: Problem, given: Result) -> Modes:
    """The given modes; the higher places that `maximize` could not confirm; and any others that ascents reach."""
    box, places = problem.box, np.vstack([given.vectors, given.unlisted])[:, problem.box.free]
    parts = np.split(problem.real(places), [len(given)])
    modes = stack_rows([Modes.at(problem, x, bool(i)) for i, x in enumerate(parts) if len(x)])
    aside = (
        _NUDGE
        * modes.spread[0].diagonal() ** 0.5
        * box.width
        * (1 - 2 * (box.inward(modes.x[0]) < 0))
    )
    starts = scatter(box, problem.random("scouts"), _SCOUTS)
    ends, heights = ascend(problem, np.vstack([modes.x[:1] + aside, starts]))
    is_first_best = not (len(given) and len(given.unlisted))
    if (
        not np.isfinite(modes.height).all()
        or is_first_best
        and heights[0] > modes.height[0] + _NOT_A_MODE
    ):
        raise ValueError(
            f"modes does not hold maxima of log_density, which is {modes.height[0]:.6g} at the first and "
            "is not finite or rises from there. Give sample the function and the args that maximize had, "
            "or minus the function that minimize had."
        )
    return with_strays(problem, modes, ends[1:], heights[1:])


def _on_the_precision(problem: Problem, modes: Modes, masses: PerRow) -> list[str]:
    """Whether rounding makes a staircase of a mode that has mass."""
    box, eps, modes = problem.box, problem.objective.coarsest_eps, take(modes, masses > _MATTERS)
    from_a_face = np.minimum(modes.x - box.lower, box.upper - modes.x)
    grains = eps * np.maximum(np.abs(modes.x), from_a_face) / box.width
    is_coarse = (
        np.linalg.inv(modes.spread).diagonal(0, 1, 2) * (_FEWEST_GRAINS * grains) ** 2 > 1
    ).any(1)
    return [
        f"The precision, {box.lower.dtype}, is too coarse for the mode at {box.show(x)}: narrow the box, "
        "measure x from a nearer origin, or take a constant off the log density."
        for x in modes.x[is_coarse | (eps * np.abs(modes.height) > _COARSEST_HEIGHT)][:1]
    ]


def _on_the_modes(problem: Problem, given: Result, modes: Modes, masses: PerRow) -> list[str]:
    """Where the mass is that no given point accounts for."""
    known = len(given) + len(given.unlisted)
    doubts, strays = [], masses[known:]
    if len(given.unlisted):  # Ascents come to rest all along such an edge.
        strays = strays * ~modes.are_on_edges(problem)[known:]
    if strays.sum() > _MATTERS:
        doubts.append(
            f"{strays.sum():.1%} of the mass lies away from every given mode, most of all round "
            f"{problem.box.show(modes.x[known + strays.argmax()])}, and there may be more. "
            "Call maximize again with that as x0, and without within."
        )
    for row in np.flatnonzero(~given.isolated & (masses[: len(given)] > _MATTERS))[:1]:
        doubts.append(
            f"The mode at {problem.box.show(modes.x[row])} is one point of a ridge of maxima, whose far "
            "parts may not have been reached. Fix a parameter, or give it a prior."
        )
    return doubts


def _on_the_weights(problem: Problem, drawn: Weighted, shares: PerRow) -> list[str]:
    if 1 / (shares @ shares) >= _LEAST_SIZE and shares.max() <= _HEAVIEST:
        return []
    return [
        f"The weights are too uneven: one draw has {shares.max():.1%} of them, at "
        f"{problem.box.show(drawn.x[shares.argmax()])}. Mass near there may have been missed: try "
        "parameters in which the posterior is less bent, such as logarithms of scales."
    ]


def _pressed(box: Box, vectors: Rows) -> np.ndarray:
    """(2, coordinates): the faces that the draws reach."""
    unit = box.to_unit(vectors[:, box.free])
    return box.embed(np.mean([unit < _BY_A_FACE, unit > 1 - _BY_A_FACE], axis=1) > _MATTERS, False)


def _sampled(given: Result, modes: Modes) -> tuple[PerRow, list[str]]:
    """The numbers of the modes that may have mass, and a doubt if they are too many."""
    copies = np.full(len(modes.x), float(given.multiplicity.max(initial=1)))
    copies[: len(given)] = given.multiplicity
    log_shares = special.log_softmax(modes.log_masses + np.log(copies))
    order = np.argsort(-log_shares, kind="stable")
    kept, left_out = np.split(order[log_shares[order] > _LEAST_LOG_SHARE], [_MOST_MODES])
    share = np.exp(log_shares[left_out]).sum()
    doubt = f"Only the {_MOST_MODES} heaviest modes were sampled, and about {share:.0%} of the mass is at the rest."
    return np.sort(kept), [doubt] if share > _MATTERS else []


def _covariance(box: Box, modes: Modes) -> np.ndarray:
    """In the units of x, with zeros for the fixed coordinates."""
    own = modes.covariance * np.outer(box.width, box.width)
    return box.embed(box.embed(own, 0).mT, 0)


def _posterior(problem: Problem, given: Result, draws: int) -> Posterior:
    """`reliable` is decided here: it is true if there is no doubt."""
    box, modes, random = problem.box, _scouted(problem, given), problem.random("draws")
    sampled, doubts = _sampled(given, modes)
    sampler = Sampler(problem, modes, sampled)
    sampler.adapt()
    drawn = sampler.draw(_SIZE_PER_DRAW * draws)

    shares, k = special.softmax(drawn.log_weights), len(given)
    masses = np.bincount(drawn.owners, shares, len(sampler.modes.x))
    squares, size = np.bincount(drawn.owners, shares**2, len(masses)), float(1 / (shares @ shares))
    log_mean = log_sum(drawn.log_weights) - np.log(len(shares))
    chosen = take(drawn, random.permutation(systematic_resample(shares, draws, random)))

    doubts += _on_the_modes(problem, given, sampler.modes, masses)
    doubts += _on_the_weights(problem, drawn, shares) + _on_the_precision(
        problem, sampler.modes, masses
    )
    notes = [
        f"{len(shares):,} particles were annealed in {sampler.steps} steps, and are worth {size:,.0f} independent draws."
    ]
    if len(given.unlisted):
        notes.append(
            f"The density is highest at an edge or a kink, {box.show(modes.x[k])}, which is no row of modes."
        )
    elif not given.complete:
        notes.append("The search was not complete, so a narrow mode may be missing.")
    return Posterior(
        modes=given,
        log_evidence=float(log_mean + np.log(box.width).sum()),
        log_evidence_error=(1 / size - 1 / len(shares) + _UNSEEN_TAILS**2) ** 0.5,
        weights=masses[:k],
        weight_errors=np.sqrt(((1 - 2 * masses) * squares + masses**2 / size).clip(0))[:k],
        covariance=_covariance(box, take(modes, slice(k))),
        vectors=box.embed(problem.real(sampler.copies.scattered(chosen.x, random))),
        aligned_vectors=box.embed(problem.real(chosen.x)),
        mode=np.where(chosen.owners < k, chosen.owners, -1),
        effective_size=size,
        n_values=int(problem.meter.totals()[0]),
        reliable=not doubts,
        message=" ".join(doubts + notes),
    )


def _in_own_terms(posterior: Posterior, density: BoxedDensity) -> Posterior:
    leaves, structure = jax.tree.flatten(density.constrain(posterior.draws))
    names = Layout(structure, tuple(np.shape(leaf)[1:] for leaf in leaves)).names()
    vectors = np.hstack([np.reshape(leaf, (len(posterior.vectors), -1)) for leaf in leaves])
    return dataclasses.replace(posterior, model_names=names, model_vectors=vectors)


def _in_a_guessed_box(
    density: BoxedDensity,
    problem: Problem,
    modes: Result,
    args: Arguments,
    key: Key,
    draws: int,
    comm: Communicator,
) -> Posterior:
    """The posterior in a box whose guessed faces have moved out until they cut off no mass."""
    box, team = problem.box, problem.team
    is_guessed = BoxedDensity.chose(density, modes.lower, modes.upper)
    corners = team.all_gather(widened(density, box, is_guessed, args, key))[0]
    for _ in range(_WIDENINGS):
        if (corners != [modes.lower, modes.upper]).any():
            lower, upper = map(box.layout.unflatten, corners)
            options, symmetry = Options(dtype=box.lower.dtype), modes.symmetry
            x0 = modes.x if len(modes) else None
            modes = maximize(density, lower, upper, args, key, x0, options, comm, symmetry=symmetry)
            problem = _problem(density, modes, args, key, team)
        posterior = _posterior(problem, modes, draws)
        if not (is_pressed := is_guessed & _pressed(problem.box, posterior.vectors)).any():
            break
        corners = moved_out(corners, is_pressed, _WIDER)
    name = box.layout.names()[is_pressed.any(axis=0).argmax()]
    doubts = [BoxedDensity.advice("The posterior", name)] * bool(is_pressed.any())
    notes = ["The box that was guessed has been widened, and searched again."] * (
        problem.box is not box
    )
    message = " ".join([*doubts, posterior.message, *notes])
    posterior = dataclasses.replace(
        posterior, reliable=posterior.reliable and not doubts, message=message
    )
    return _in_own_terms(posterior, density)


def sample(
    log_density: Function,
    modes: Result,
    args: Arguments = (),
    key: Key = 0,
    draws: int = 4000,
    comm: Communicator = None,
) -> Posterior:
    """Go from the modes of `log_density(x, *args)` to its evidence, each mode's weight, and draws.

    Args:
        log_density: A JAX function that returns a scalar. It need not be normalised, and where it
            is NaN or -inf the density is zero.
        modes: The result of `maximize` on it, which also gives the box and the symmetry.
        args: Extra arguments of `log_density`.
        key: An integer or a JAX key. The same key gives the same result.
        draws: The number of equally weighted draws.
        comm: An mpi4py communicator, all of whose ranks make this call.

    Returns:
        A `Posterior`. If it is not `reliable`, its message says why.
    """
    team = Team(comm)

    def check() -> Problem:
        hardware = team.hardware()
        checks.check_integer("draws", draws, 1, _MOST_DRAWS)
        return placed(
            hardware, None, lambda: _problem(log_density, modes, args, key, team), lambda p: p
        )

    problem = team.agree(check)
    facts = describe("sample", problem.box, problem.seed, None, modes=modes.vectors, draws=draws)
    check_ranks_agree(problem, facts | problem.space.facts())
    with problem.settings(), team.failing_together():
        if isinstance(log_density, BoxedDensity):
            return _in_a_guessed_box(log_density, problem, modes, args, key, draws, comm)
        return _posterior(problem, modes, draws)
