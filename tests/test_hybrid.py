"""What the default inversion's design guarantees, and what its shipped weights add."""

import nibabel as nib
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from support import ball, data, error_percent, tools

from qsmprep import api
from qsmprep.anatomy.atlases import RIGHT_OFFSET, indices_of, region_names
from qsmprep.anatomy.regions import deep_nuclei
from qsmprep.anatomy.template import structure_names
from qsmprep.group.recovery import known_recovery
from qsmprep.inversion.problem import Problem
from qsmprep.networks.features import Batch
from qsmprep.networks.hybrid.coarse_grid import CoarseGrid
from qsmprep.networks.hybrid.earlier.anchor import without_harmonic_part
from qsmprep.networks.hybrid.earlier.linear import linear_estimate
from qsmprep.networks.hybrid.filters import Steps
from qsmprep.networks.hybrid.unrolled import FIELD_GAIN
from qsmprep.networks.inference import encode
from qsmprep.networks.registry import build_network
from qsmprep.networks.weightfile import load_network, shipped_weights
from qsmprep.physics.grid import Grid
from qsmprep.physics.volume import Volume
from qsmprep.simulation.field_errors import in_vivo_error
from qsmprep.simulation.gel import random_gel
from qsmprep.simulation.head import make_head


@pytest.fixture(scope="module")
def scan():
    """A head that no network was trained on, with the field errors of a living one."""
    rng = np.random.default_rng(654)
    head = make_head(Grid((80, 96, 80), (2, 2, 2)), rng)
    field = api.forward_field(head.chi * head.brain, head.grid) + in_vivo_error(head, head.grid, rng)
    return head, field + rng.normal(0, 0.002, field.shape)


def inverted(head, field, **options):
    return api.invert(*api.remove_background(field, head.brain, head.grid), head.grid, **options).chi


def test_inference_in_place_gives_what_training_sees(scan):
    head, field = scan
    network = load_network(shipped_weights("hybrid"))
    batch = Batch.of([encode(network, Problem(*api.remove_background(field, head.brain, head.grid), head.grid))[0]])
    with torch.inference_mode():
        inferred = network.broad(batch).numpy()
    assert error_percent(inferred, network.broad(batch).detach().numpy()) < 0.001


def broad_map(network, field, mask, grid):
    with torch.inference_mode():
        return network.broad(Batch.of([encode(network, Problem(field, mask, grid))[0]])).numpy()


def test_the_broad_band_treats_iron_and_calcium_alike(scan):
    (head, field), network = scan, load_network(shipped_weights("hybrid"))
    local, mask = api.remove_background(field, head.brain, head.grid)
    plain, negated = (broad_map(network, sign * local, mask, head.grid) for sign in (1, -1))
    assert error_percent(-negated, plain) < 0.01


def test_edges_give_back_what_the_cone_hides():
    grid, network = Grid((48, 48, 48), (2.5, 2.5, 2.5)), build_network("hybrid", width=4, broad_width=4)
    mask, source = ball(grid.shape, (24,) * 3, 22), ball(grid.shape, (24,) * 3, 5)
    field = api.forward_field(0.1 * source, grid) + np.random.default_rng(0).normal(0, 0.002, grid.shape)
    problem = Problem((field * mask).astype(np.float32), mask, grid)
    batch = Batch.of([encode(network, problem)[0]])
    with torch.inference_mode():
        steps = Steps(batch)
        own = steps.round(network.broad.filters(torch.tensor([0.03]))[0])
        linear = steps.proposals(batch.channels[:, :1] / FIELD_GAIN, own).mean(1, keepdim=True)
        completed = steps.completed(linear, linear, own, own.threshold)
    truth = network.broad.encoding.coarse_grid(problem).down(0.1 * source) / batch.samples[0].unit_ppm
    before, after = (error_percent(chi[0, 0].numpy(), truth, batch.samples[0].mask) for chi in (linear, completed))
    assert after < 0.8 * before


@pytest.mark.parametrize("slab_mm", [200, 40])
def test_a_brain_keeps_the_networks_map(scan, slab_mm):
    head, field = scan
    mask = head.brain & (np.abs(head.grid.coordinates()[2]) < slab_mm / 2)
    (decision,) = api.invert(*api.remove_background(field, mask, head.grid), head.grid).decisions[1:]
    assert decision.name == "tv-instead" and decision.evidence < 0.7 * decision.threshold


def test_the_anchor_ignores_a_background_and_keeps_a_source():
    grid = Grid((40, 40, 40))
    x, y, z = grid.coordinates()
    source, background = np.exp(-(x**2 + y**2 + z**2) / 30), (x * y + x**2 - z**2) / 200 + y / 10
    volume, domain = (
        torch.tensor(v, dtype=torch.float32)[None, None] for v in (source + background, ball(grid.shape, (20,) * 3, 17))
    )
    assert error_percent(without_harmonic_part(volume, domain)[0, 0].numpy(), source) < 10


@given(st.tuples(*[st.floats(1.2, 2.4)] * 3))
def test_the_coarse_grid_is_the_same_for_any_voxel_and_keeps_broad_structure(voxel_size):
    grid = Grid(tuple(round(150 / size) for size in voxel_size), voxel_size)
    squared = sum(axis**2 for axis in grid.coordinates())
    coarse, blob = CoarseGrid(squared < 68**2, grid), np.exp(-squared / 200).astype(np.float32)
    assert coarse.grid.voxel_size == (2.5,) * 3
    assert error_percent(coarse.up(coarse.down(blob)), blob) < 1


@given(st.integers(0, 1000))
def test_a_gel_has_its_sources_inside_a_tank_that_fits(seed):
    chi, mask = random_gel(Grid((24, 28, 20), (4, 4, 5)), np.random.default_rng(seed))
    assert not chi[~mask].any() and np.abs(chi).max() < 1.5
    assert ndimage.label(mask)[1] == 1 and mask[1:-1, 1:-1, 1:-1].sum() == mask.sum()


def test_planted_changes_come_back_at_their_size(scan):
    head, field = scan
    planted = {"putamen": 0.03, "caudate": -0.02, "thalamus": 0.015}
    regions = {name: np.isin(head.labels % RIGHT_OFFSET, indices_of(structure_names(), name)) for name in planted}
    change = sum(ppm * regions[name] for name, ppm in planted.items())
    before, after = (inverted(head, own) for own in (field, field + api.forward_field(change, head.grid)))
    shares = {name: (after - before)[regions[name]].mean() / ppm for name, ppm in planted.items()}
    assert shares == pytest.approx(dict.fromkeys(planted, 1), abs=0.2)
    assert (shares["putamen"], shares["caudate"]) == pytest.approx((1, 1), abs=0.15)


def test_a_phantom_gets_tvs_map_and_is_told_so():
    grid = Grid((40, 40, 40))
    tank = ball(grid.shape, (20, 20, 20), 18)
    field = api.forward_field(0.1 * ball(grid.shape, (16, 19, 20), 5), grid) * tank
    result = api.invert(field, tank, grid)
    assert result.decisions[-1].outcome and "this map is tv's" in result.warnings[0]
    np.testing.assert_allclose(result.chi, api.invert(field, tank, grid, "tv").chi, atol=1e-6)


def test_fine_tuning_starts_from_the_shipped_map(scan, pairs, tmp_path):
    tuned = tmp_path / "tuned.safetensors"
    flags = ("--pairs", pairs, "--steps", 1, "--patch", 16, "--learning-rate", 1e-9, "--nprocs", 1, "-o", tuned)
    assert tools("train", "hybrid", "--fine-tune", *flags) == 0
    assert error_percent(inverted(*scan, weights=tuned), inverted(*scan)) < 0.1


def test_the_shipped_recovery_is_that_of_the_shipped_weights():
    weights = shipped_weights("hybrid")
    assert len(known_recovery("AAL", {"WeightsSha256": weights.sha256})) > 100
    assert known_recovery("CIT168", {"WeightsSha256": "3310f2f1ef1f"})[1] > 0.8, "that of 1.2.0's results is kept"
    assert len(weights.recipe["commit"]) >= 7 and weights.recipe["seed"] == 1


@pytest.mark.slow
def test_changes_planted_in_a_real_field_come_back(real_data):
    image = nib.load(real_data / "challenge2016/field.nii.gz")
    field, mask = image.get_fdata(), data(real_data / "challenge2016/mask.nii.gz") > 0
    grid = Grid.from_affine(mask.shape, image.affine)
    before = api.invert(field, mask, grid).chi
    labels = deep_nuclei(Volume(before, image.affine), mask)
    planted = {"putamen": 0.03, "caudate": -0.02}
    regions = {name: np.isin(labels, indices_of(region_names("CIT168"), name)) for name in planted}
    change = api.forward_field(sum(ppm * regions[name] for name, ppm in planted.items()), grid)
    after = api.invert(field + api.remove_background(change, mask, grid, ringing=())[0], mask, grid).chi
    assert [(after - before)[regions[name]].mean() / ppm for name, ppm in planted.items()] == pytest.approx(
        [1, 1], abs=0.15
    )


@given(st.integers(0, 1000), st.floats(0.01, 100))
def test_the_linear_estimate_returns_a_ball_whole_at_any_scale(seed, ppm):
    grid, rng = Grid((40, 40, 40), b0=(0.2, 0, 1)), np.random.default_rng(seed)
    mask, source = ball(grid.shape, (20,) * 3, 18), ball(grid.shape, rng.uniform(18, 22, 3), 5)
    field = ppm * (api.forward_field(source, grid) + rng.normal(0, 0.1, grid.shape))
    chi = linear_estimate(Problem((field * mask).astype(np.float32), mask, grid))
    assert chi[source].mean() - chi[mask & ~source].mean() == pytest.approx(ppm, rel=0.25)
