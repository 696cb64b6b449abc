"""The Cholesky factor of a precision matrix whose variables each act on an interval of a line.

Variables are eliminated a block at a time, in the order in which their intervals end. Only those
whose intervals are open then are coupled to the block: they are its *front*. Fronts stay small,
so the cost is linear in the number of variables. It is the Kalman filter in information form,
with the front as its state. The right-hand side rides along as the last variable of every front.

References: Irons, International Journal for Numerical Methods in Engineering 2, 5 (1970), for the
frontal method; Erisman and Tinney, Communications of the ACM 18, 177 (1975), for the inverse.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import lapack

BLOCK = 32
_FRONT_STEP = 16
"""Fronts are padded to a multiple of this, so that few shapes are compiled."""


class Pattern(NamedTuple):
    """Where the matrix's entries are kept: for each block, a panel of its rows.

    A panel's columns are the block's variables and then its front. The front's last slot is the
    right-hand side, and the one before it is always empty.
    """

    rank: np.ndarray
    """Each variable's place in the order of elimination. Dummy variables fill the last block."""
    fronts: np.ndarray
    """(blocks, slots): the rank of the variable in each slot. Two ranks past the last block stand
    for an empty slot and for the right-hand side."""
    sources: np.ndarray
    """(blocks, columns): the slot that each column had in the front before."""

    @classmethod
    def of(cls, starts: np.ndarray, ends: np.ndarray) -> "Pattern":
        """For variables that are coupled only if their intervals overlap."""
        order = np.argsort(ends, kind="stable")
        ranks, blocks = np.arange(len(order)), -(-len(order) // BLOCK)
        opens = np.searchsorted(ends[order][BLOCK - 1 :: BLOCK], starts[order], "right")
        stays = np.maximum(ranks // BLOCK - opens, 0)
        member = np.repeat(ranks, stays)
        block = np.arange(len(member)) + np.repeat(opens - np.cumsum(stays) + stays, stays)
        member, block = member[np.argsort(block, kind="stable")], np.sort(block)
        slot = np.arange(len(block)) - np.searchsorted(block, block)
        slots = -(-(slot.max(initial=0) + 3) // _FRONT_STEP) * _FRONT_STEP
        fronts = np.full((blocks, slots), blocks * BLOCK)
        fronts[block, slot], fronts[:, -1] = member, blocks * BLOCK + 1
        columns = np.hstack([np.arange(blocks * BLOCK).reshape(blocks, BLOCK), fronts])
        before = _slots(fronts, np.maximum(np.arange(blocks) - 1, 0)[:, None], columns)
        before[0] = -1
        return cls(np.argsort(order), fronts, np.where(before < 0, slots - 2, before))

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of the panels."""
        return len(self.fronts), BLOCK, self.sources.shape[1]

    def places(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Where in the flattened panels the entry of two variables is. It is -1 if they are not coupled.

        A pair within one block has an entry for each order. Any other pair has one for both.
        """
        i, j = self.rank[first], self.rank[second]
        is_swapped = j // BLOCK < i // BLOCK
        i, j = np.where(is_swapped, j, i), np.where(is_swapped, i, j)
        slot = _slots(self.fronts, i // BLOCK, j)
        column = np.where(j // BLOCK == i // BLOCK, j % BLOCK, BLOCK + slot)
        return np.where((j // BLOCK == i // BLOCK) | (slot >= 0), i * self.shape[2] + column, -1)

    def dummies(self) -> np.ndarray:
        """The places of the dummy variables' diagonal entries."""
        ranks = np.arange(len(self.rank), len(self.fronts) * BLOCK)
        return ranks * self.shape[2] + ranks % BLOCK


def _slots(fronts: np.ndarray, block: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """The slot of each rank in that block's front, or -1."""
    stride = len(fronts) * BLOCK + 2
    keys = (fronts + stride * np.arange(len(fronts))[:, None]).ravel()
    wanted = block * stride + rank
    found = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    return np.where(keys[found] == wanted, found % fronts.shape[1], -1)


def eliminate(update: Array, panel: Array, sources: Array) -> tuple[Array, Array]:
    """One block, in JAX: the update to pass on, and the block's share of the log determinant.

    After the last block, the update's last entry is -bᵀA⁻¹b for the right-hand side b.
    """
    passed = update[sources][:, sources]
    panel = panel + passed[:BLOCK]
    root = jax.lax.linalg.cholesky(panel[:, :BLOCK], symmetrize_input=False)
    coupling = jax.lax.linalg.triangular_solve(root, panel[:, BLOCK:], left_side=True, lower=True)
    return passed[BLOCK:, BLOCK:] - coupling.T @ coupling, 2 * jnp.log(jnp.diagonal(root)).sum()


class Factor(NamedTuple):
    """The normal law with precision A and mean A⁻¹b, as the law of each block given its front."""

    pattern: Pattern
    roots: np.ndarray
    """(blocks, BLOCK, BLOCK): square roots of the conditional covariances."""
    gains: np.ndarray
    """(blocks, BLOCK, slots): the conditional mean is minus this times the front."""
    log_determinant: float
    explained: float
    """bᵀA⁻¹b."""

    @classmethod
    def of(cls, pattern: Pattern, panels: np.ndarray) -> "Factor":
        """The steps of `eliminate` in NumPy, where a new shape costs no compilation.

        Raises LinAlgError if the matrix is not positive definite.
        """
        roots, couplings = np.empty_like(panels[..., :BLOCK]), np.empty_like(panels[..., BLOCK:])
        update = np.zeros((pattern.fronts.shape[1],) * 2)
        for block, (panel, sources) in enumerate(zip(panels, pattern.sources, strict=True)):
            passed = update.take(sources, 0).take(sources, 1)
            panel = panel + passed[:BLOCK]
            root, failure = lapack.dpotrf(panel[:, :BLOCK], lower=True)
            if failure:
                raise np.linalg.LinAlgError("the precision is not positive definite")
            inverse = lapack.dtrtri(root, lower=True)[0]
            coupling = np.matmul(inverse, panel[:, BLOCK:], couplings[block])
            roots[block] = inverse.T
            update = passed[BLOCK:, BLOCK:] - coupling.T @ coupling
        log_determinant = -2 * np.log(np.diagonal(roots, axis1=1, axis2=2)).sum()
        return cls(pattern, roots, roots @ couplings, log_determinant, -update[-1, -1])

    def _substituted(self, shocks: np.ndarray) -> np.ndarray:
        """Back substitution. Each column of `shocks` is added to the blocks' conditional means."""
        fronts, x = self.pattern.fronts, np.pad(shocks, [(0, 2), (0, 0)])
        x[-1] = -1
        for block in reversed(range(len(fronts))):
            x[block * BLOCK : (block + 1) * BLOCK] -= self.gains[block] @ x[fronts[block]]
        return x[self.pattern.rank]

    def mean(self) -> np.ndarray:
        """A⁻¹b."""
        return self._substituted(np.zeros((len(self.roots) * BLOCK, 1)))[:, 0]

    def draws(self, count: int, random: np.random.Generator) -> np.ndarray:
        """(variables, count)."""
        normal = random.standard_normal((len(self.roots), BLOCK, count))
        return self._substituted((self.roots @ normal).reshape(-1, count))

    def covariances(self) -> np.ndarray:
        """The entries of A⁻¹ that the pattern holds, as flattened panels."""
        panels, own = np.empty(self.pattern.shape), self.roots @ self.roots.mT
        slots = self.gains.shape[2]
        front, whole = np.zeros((slots, slots)), np.zeros((BLOCK + slots,) * 2)
        for block in reversed(range(len(panels))):
            across = -self.gains[block] @ front
            passed = across @ self.gains[block].T
            # Rounding leaves it a little asymmetric, which would grow from block to block.
            whole[:BLOCK, :BLOCK] = own[block] - (passed + passed.T) / 2
            whole[:BLOCK, BLOCK:], whole[BLOCK:, :BLOCK] = across, across.T
            whole[BLOCK:, BLOCK:] = front
            panels[block] = whole[:BLOCK]
            columns = np.full(slots, -2)
            columns[self.pattern.sources[block]] = np.arange(BLOCK + slots)
            columns[-2] = -2
            front = whole.take(columns, 0).take(columns, 1)
        return panels.ravel()
