"""Rigid matches, against the orders of known point groups."""

import itertools

import numpy as np
import pytest
from scipy import stats

from gdp_jax._src.model.geometry.alignment import rigid_matches

TETRAHEDRON = np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
CUBE = np.array(list(itertools.product([-1.0, 1], repeat=3)))
TURNS = 2 * np.pi * np.arange(5) / 5
PENTAGON = np.column_stack([np.cos(TURNS), np.sin(TURNS)])


def matches(x, other, reflections, species=None):
    species = np.zeros(len(x), int) if species is None else np.array(species)
    return len(rigid_matches(x[None], other[None], species, reflections, np.array([1e-6])))


def moved(x, seed):
    """Turned, relabelled, and blurred well within the tolerance."""
    random = np.random.default_rng(seed)
    rotation = stats.special_ortho_group.rvs(x.shape[1], random_state=random)
    return random.permutation(x) @ rotation + random.uniform(-1e-8, 1e-8, x.shape)


@pytest.mark.parametrize(("x", "rotations"), [(TETRAHEDRON, 12), (CUBE, 24), (PENTAGON, 5)])
def test_a_shape_matches_itself_once_for_each_of_its_symmetries(x, rotations):
    for seed in range(5):
        assert matches(x, moved(x, seed), False) == rotations
        assert matches(x, moved(x, seed), True) == 2 * rotations


def test_only_a_reflection_matches_a_chiral_cluster_to_its_mirror_image():
    x = np.random.default_rng(0).normal(size=(6, 3))
    x -= x.mean(axis=0)
    assert [matches(x, moved(-x, 1), reflections) for reflections in (False, True)] == [0, 1]


def test_particles_of_different_species_are_not_exchanged():
    assert matches(TETRAHEDRON, TETRAHEDRON, True, [0, 0, 0, 1]) == 6
    assert matches(TETRAHEDRON, TETRAHEDRON, True, [0, 0, 1, 1]) == 4


def test_a_distortion_beyond_the_tolerance_is_another_shape():
    assert matches(CUBE, moved(CUBE * [1, 1, 1 + 1e-5], 0), True) == 0
