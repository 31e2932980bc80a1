"""Every further example, and every varied patch, must still obey the dipole model."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from support import ball

from qsmprep.errors import UsageError
from qsmprep.inversion.problem import Problem
from qsmprep.networks.published.k_qsm import KERNEL_GAIN
from qsmprep.networks.registry import build_network
from qsmprep.physics.dipole import forward_field
from qsmprep.physics.grid import Grid
from qsmprep.simulation.examples import Example
from qsmprep.training.augmentation import augmented
from qsmprep.training.patches import PatchObjective
from qsmprep.training.recipe import TrainingRecipe

GRID = Grid((40, 40, 40))
MASK = ball(GRID.shape, (20, 20, 20), 17)
CHI = (0.1 * ball(GRID.shape, (15, 22, 20), 4) - 0.1 * ball(GRID.shape, (25, 18, 23), 4)).astype(np.float32)
EXAMPLE = Example(Problem(forward_field(CHI, GRID) * MASK, MASK, GRID), CHI)
KINDS = {"retextured": 1, "rotations": (15,), "dipole_tilts": (15,), "amplification": 4, "added_sources_ppm": 1}


def copies(seed, **keys):
    return list(augmented(EXAMPLE, TrainingRecipe("qsmnet", **keys), np.random.default_rng(seed)))


@pytest.mark.parametrize("key", KINDS)
@settings(max_examples=4)
@given(seed=st.integers(0, 1000))
def test_a_copy_is_new_and_has_its_own_field(key, seed):
    original, copy = copies(seed, **{key: KINDS[key]})
    problem = copy.problem
    assert original is EXAMPLE
    assert not np.allclose(problem.field, EXAMPLE.problem.field, atol=0.003)
    assert (problem.field - forward_field(copy.chi, problem.grid))[problem.mask].std() < 0.0025


def test_a_retextured_copy_keeps_a_random_share_of_the_field_error():
    error = np.random.default_rng(0).normal(0, 0.02, GRID.shape).astype(np.float32) * MASK
    example = replace(EXAMPLE, problem=replace(EXAMPLE.problem, field=EXAMPLE.problem.field + error))
    _, *made = augmented(example, TrainingRecipe("k-qsm", retextured_with_error=12), np.random.default_rng(0))
    shares = []
    for copy in made:
        unexplained = (copy.problem.field - forward_field(copy.chi, GRID))[MASK]
        shares.append(np.polyfit(error[MASK], unexplained, 1)[0])
        assert (unexplained - shares[-1] * error[MASK]).std() < 0.0025
        assert not np.allclose(copy.chi, CHI, atol=0.003)
    assert -0.01 < min(shares) < 0.3 < 0.7 < max(shares) < 1.01


def test_only_the_stated_share_is_copied_or_negated():
    drawn = [copies(seed, augmented=0.25, amplification=2, negated=0.5) for seed in range(60)]
    assert 8 <= sum(len(examples) == 2 for examples in drawn) <= 23
    assert 20 <= sum(np.array_equal(examples[0].chi, -CHI) for examples in drawn) <= 40


def test_a_varied_spectrum_still_equals_its_target_outside_the_cone():
    network = build_network("k-qsm", width=4)
    objective = PatchObjective(network, TrainingRecipe("k-qsm", patch=16, batch=6, varied_spectra=True))
    whole = Example(Problem(forward_field(CHI, GRID, padding=0), np.ones_like(MASK), GRID), CHI)
    batch, target = objective.batch([objective.prepare(whole)], 0, np.random.default_rng(0), torch.device("cpu"))
    plain = PatchObjective(network, TrainingRecipe("k-qsm", patch=16, batch=6))
    _, unvaried = plain.batch([plain.prepare(whole)], 0, np.random.default_rng(0), torch.device("cpu"))
    outside = batch.channels[:, 2:3].abs() > 0.2 * KERNEL_GAIN
    assert ((batch.channels[:, :2] - target) * outside).norm() < 0.15 * (target * outside).norm()
    assert (target - unvaried).norm() > unvaried.norm()


def test_a_varied_magnitude_keeps_its_edges_but_not_their_sign():
    iron = CHI > 0
    example = replace(EXAMPLE, problem=replace(EXAMPLE.problem, magnitude=np.float32(900) * MASK * (1 - 0.5 * iron)))
    recipe, rng = TrainingRecipe("lcmnet", varied_magnitude=True), np.random.default_rng(0)
    varied = [copy.problem for _ in range(30) for copy in augmented(example, recipe, rng)]
    rim = ndimage.binary_dilation(iron) & ~iron
    steps = [own.magnitude[iron].mean() / own.magnitude[rim].mean() for own in varied if own.magnitude is not None]
    assert 15 < len(steps) < 30
    assert min(steps) < 0.5 < 1.25 < max(steps)
    assert all(own.field is example.problem.field for own in varied)


def test_only_a_network_in_k_space_takes_varied_spectra():
    with pytest.raises(UsageError, match="drop varied_spectra"):
        PatchObjective(build_network("lpcnn", width=2), TrainingRecipe("lpcnn", varied_spectra=True))
