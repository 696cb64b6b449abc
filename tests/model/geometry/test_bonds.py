"""Distances within a cluster, against SciPy."""

import numpy as np
import pytest
from scipy import sparse, spatial

from gdp_jax._src.model.geometry import bonds

CLUSTERS = np.random.default_rng(0).normal(size=(20, 7, 3))


def test_the_widest_gap_is_the_longest_edge_of_a_minimum_spanning_tree():
    trees = [sparse.csgraph.minimum_spanning_tree(spatial.distance.cdist(x, x)) for x in CLUSTERS]
    assert bonds.widest_gap(CLUSTERS) == pytest.approx([tree.max() for tree in trees])


def test_the_distance_to_the_nearest_particle():
    truth = [spatial.KDTree(x).query(x, [2])[0][:, 0] for x in CLUSTERS]
    assert bonds.nearest(CLUSTERS) == pytest.approx(np.array(truth))


def test_a_step_across_a_bond_swings_round_it():
    origin = np.array([[0.0, 0], [1, 0]])
    straight = origin + np.array([[0, 0], [0, 0.5]])
    bond = np.diff(bonds.swung(origin, straight), axis=0)[0]
    assert np.linalg.norm(bond) == pytest.approx(1, abs=0.01)
    assert bond[1] / bond[0] == pytest.approx(0.5)
