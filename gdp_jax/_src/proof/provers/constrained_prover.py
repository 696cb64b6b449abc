"""The branch and bound under constraints, where a point is one that meets the Karush–Kuhn–Tucker conditions."""

from collections.abc import Iterator

import numpy as np

from gdp_jax._src.model.problem import Problem
from gdp_jax._src.proof.provers import boxes, constrained_certificates
from gdp_jax._src.proof.provers.bounding import BoxBounds
from gdp_jax._src.proof.provers.certificates import Certificates
from gdp_jax._src.proof.provers.constrained import ConstrainedBounds, bound_hessians
from gdp_jax._src.proof.provers.sweeps import Prover

_SMEAR = 0.95
"""No Newton step evens out the sides here, so their effects weigh more. Below 1, no side is left uncut for ever."""
_SMEAR_FOR_FLOOR = 100
"""Cuts that serve only to raise the bounds on f leave alone the sides along which all is linear."""


class ConstrainedProver(Prover):
    """It has one strength, and a certificate can be far harder to come by than a bound."""

    certifies_the_best = False

    @staticmethod
    def clearing_kernel(problem: Problem, optimum: bool, strength: int) -> BoxBounds:
        return ConstrainedBounds(problem, optimum)

    @staticmethod
    def curvature_kernel(problem: Problem, optimum: bool) -> BoxBounds:
        return BoxBounds(problem, bound_hessians, optimum)

    @staticmethod
    def value_kernel(problem: Problem) -> BoxBounds | None:
        """Bounds on f alone would take in places that are not feasible."""
        return None

    def stronger(self) -> Iterator[Prover]:
        return iter(())

    @property
    def _smear_weight(self) -> float:
        return _SMEAR_FOR_FLOOR if self.seeks_best else _SMEAR

    def _is_closing(self, shrunk: np.ndarray) -> np.ndarray:
        """Nothing contracts round a point, so any small box is a candidate."""
        return np.ones_like(shrunk)

    def _has_thinned(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return boxes.has_thinned(before, after)

    def _certificates(self, candidates: np.ndarray) -> tuple[np.ndarray, Certificates]:
        return constrained_certificates.certify(
            self.problem, self._curvature, candidates, self.problem.walls_hold
        )


def prover_of(problem: Problem) -> type[Prover]:
    """The one that suits a problem."""
    return ConstrainedProver if problem.constraint else Prover
