"""What `pure.init`, `step` and `optimize` return."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from gdp_jax._src.analyses.paper.prior import Samples
from gdp_jax._src.analyses.paper.stages import Progress, Shard, State
from gdp_jax._src.analyses.paper.surrogate import Surrogate
from gdp_jax._src.base.numerics import select
from gdp_jax._src.base.shapes import (
    BoolScalar,
    Ints,
    IntScalar,
    Matrix,
    Point,
    Scalar,
    Scalars,
    Vector,
    Vectors,
)
from gdp_jax._src.bayes import gp
from gdp_jax._src.model.problem.box import Layout

_SLACK = 2
"""By one point, the Hessian at one sample predicts the gradient at another to within this factor."""


class Anchor(NamedTuple):
    """The best sample of step (1), which says which point is estimated."""

    sample: Samples
    """Its x and its value have the derivatives of that point."""
    gradient: Vector
    hessian: Matrix

    def estimate(self, leader: Samples) -> Samples:
        """The leader if it lies by the same point, and else this sample: a poorer well must not win by passing a stage."""
        own = jax.lax.stop_gradient(self.sample)
        predicted = jnp.linalg.norm(self.gradient + self.hessian @ (leader.x - own.x))
        is_near = predicted <= _SLACK * jnp.maximum(own.grad_norm, leader.grad_norm)
        return select(is_near, leader, own)


class Facts(NamedTuple):
    """What a stage must know of the call that began the run."""

    layout: Layout
    kind: str | int
    samples: int
    """N, over all devices."""
    design: int
    """The rows of the design."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Run:
    """Algorithm 1 after some number of stages. It is a pytree of arrays of fixed shape.

    With an `axis_name`, the first five fields hold this device's share, and the rest are the same on all.
    """

    vectors: Vectors
    """(N, d): the samples as flat vectors of the free coordinates, chain after chain."""
    values: Scalars
    """f at each sample."""
    grad_norms: Scalars
    """The norm of the gradient at each."""
    log_weights: Scalars
    """Their importance weights, not normalised. Rows that only even out the devices' shares have -inf."""
    log_density: Scalars
    """The GP's density at each sample, given `data`."""
    best_vector: Vector
    """`best`, as a flat vector."""
    fun: Scalar
    """f at `best`."""
    grad_norm: Scalar
    """The norm of the gradient at `best`."""
    valid: BoolScalar
    """False if no point was found that meets the prior. The samples then mean nothing."""
    acceptance: Scalar
    """The share of the chains' proposals that were accepted."""
    stage: IntScalar
    """The number of stages made."""
    chosen: Ints
    """The numbers of the M samples that the last stage drew, in their order; -1 where there was none."""
    passed: Ints
    """For each stage, the number of resampled points that met its tolerance."""
    least: Scalars
    """For each stage, the least gradient norm resampled so far."""
    done: BoolScalar
    """Whether a stopping rule has been met."""
    data: gp.Observations
    """What the GP has seen. Rows whose value is NaN are room for what it will see."""
    length_scales: Vector
    """The GP's."""
    _gradients: Vectors | None
    _filled: IntScalar
    _leader: Samples
    _anchor: Anchor | None
    _facts: Facts = dataclasses.field(metadata={"static": True})

    @property
    def layout(self) -> Layout:
        """The structure of x."""
        return self._facts.layout

    @property
    def samples(self) -> Point:
        """The samples, shaped like the bounds with a leading axis of length N. They have no derivative."""
        return self.layout.unflatten(self.vectors)

    @property
    def best(self) -> Point:
        """The estimate: the best sample that has passed a stage if it lies by the same point as the best of all, and else that.

        The best has the best value, or the least gradient if the kind is no optimum. It has the derivative
        of the stationary point that it lies by, or of the optimum that a face holds.
        """
        return self.layout.unflatten(self.best_vector)


OWN_FIELDS = ("vectors", "values", "grad_norms", "log_weights", "log_density", "_gradients")
"""Those in which devices differ."""


def run_of(
    state: State, facts: Facts, valid: BoolScalar, acceptance: Scalar, anchor: Anchor | None
) -> Run:
    """The state as the user sees it."""
    (samples, log_weights, log_density), progress = state
    return Run(
        *samples[:3],
        log_weights,
        log_density,
        *progress.best[:3],
        valid,
        acceptance,
        progress.stage,
        progress.chosen,
        progress.passed,
        progress.least,
        progress.done,
        *progress.surrogate[:2],
        samples.gradient,
        progress.surrogate.filled,
        progress.best,
        anchor,
        facts,
    )


def state_of(run: Run) -> State:
    """The inverse of `run_of`."""
    samples = Samples(run.vectors, run.values, run.grad_norms, run._gradients)
    progress = Progress(
        Surrogate(run.data, run.length_scales, run._filled),
        run.stage,
        run.passed,
        run.least,
        run.done,
        run.chosen,
        run._leader,
    )
    return State(Shard(samples, run.log_weights, run.log_density), progress)
