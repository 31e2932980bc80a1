import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from safetensors.torch import load_file, save_file
from scipy import ndimage
from support import ball, error_percent

from qsmprep import api
from qsmprep.errors import DataError, UsageError
from qsmprep.inversion.problem import Problem
from qsmprep.networks import devices, inference
from qsmprep.networks.features import Batch
from qsmprep.networks.float32_cpu import Float32OnCpu
from qsmprep.networks.geometry import in_training_geometry, is_axial_millimetre
from qsmprep.networks.registry import build_network
from qsmprep.networks.tiling import in_tiles
from qsmprep.networks.weightfile import load_network, read_header, serialise, shipped_networks, shipped_weights
from qsmprep.physics.grid import Grid
from qsmprep.training.losses import patch_loss
from qsmprep.training.recipe import read_recipe, shipped_recipe

PAPER_PARAMETERS = {
    "diam-cnn": 25_890_465,
    "k-qsm": 502_594,
    "lcmnet": 5_243_712,
    "xqsm": 4_858_081,
    "qsmnet": 99_453_985,
    "lpcnn": 446_337,
}


def blobs(grid, radius):
    mask = ball(grid.shape, np.array(grid.shape) / 2, radius, grid.voxel_size)
    chi = ndimage.gaussian_filter(
        np.random.default_rng(0).standard_normal(grid.shape, np.float32), 2.5 / np.array(grid.voxel_size)
    )
    chi = 0.03 * chi / chi.std() * mask
    return Problem(api.forward_field(chi, grid) * mask, mask, grid), chi


def parameters(name):
    with torch.device("meta"):
        return sum(parameter.numel() for parameter in build_network(name).parameters())


@pytest.mark.parametrize("name", PAPER_PARAMETERS)
def test_parameter_counts_are_the_papers(name):
    assert parameters(name) == PAPER_PARAMETERS[name]


def test_noqsm_has_about_the_papers_size():
    assert parameters("noqsm") == pytest.approx(445_000, rel=0.001)


@pytest.mark.parametrize("name", shipped_networks())
def test_shipped_weights_come_from_the_committed_recipe(name):
    header, recipe = shipped_weights(name), read_recipe(shipped_recipe(name))
    assert header.network == name
    assert header.recipe["data"] == "simulator"
    assert recipe.options.items() <= header.options.items()
    assert recipe.is_recorded_in(header.recipe)
    assert not replace(recipe, seed=recipe.seed + 1).is_recorded_in(header.recipe)


def test_shipped_weights_fit_the_budget():
    assert sum(shipped_weights(name).path.stat().st_size for name in shipped_networks()) <= 40e6


def test_the_implicit_gradient_equals_the_unrolled_one():
    problem, chi = blobs(Grid((16, 16, 16)), 7)
    gradients = []
    for implicit in (True, False):
        torch.manual_seed(0)
        network = build_network("noqsm", width=4, steps=14, implicit_gradient=implicit)
        features = network.encoding.features(problem)
        patch_loss(
            network, Batch.of([features]), torch.from_numpy(network.encoding.target(chi, features))[None]
        ).backward()
        gradients.append(torch.cat([parameter.grad.ravel() for parameter in network.parameters()]))
    assert (gradients[0] - gradients[1]).norm() < 0.01 * gradients[1].norm()


def test_noqsm_keeps_its_least_penalty_when_the_learnt_one_vanishes():
    problem, _ = blobs(Grid((16, 16, 16)), 7)
    network = build_network("noqsm", width=4, steps=30, least_penalty=0.05)
    torch.nn.init.constant_(network.raw_penalty, -10)
    batch = Batch.of([network.encoding.features(problem)])
    field, weight = batch.channels.split(1, dim=1)
    batch = replace(batch, mask=torch.ones_like(batch.mask))
    with torch.no_grad():
        chi = network(batch, convolve=lambda _, start: -start)
    # With a proposal of zero, the map is Tikhonov's.
    gradient = batch.field_of(weight * (batch.field_of(chi) - field)) + 0.05 * chi
    assert gradient.norm() < 1e-3 * (0.05 * chi).norm()


def test_gradients_of_small_volumes_survive_mixed_precision():
    layer, volume = torch.nn.Conv3d(32, 32, 5, padding=2), torch.randn(1, 32, 3, 3, 3)
    layer.to(memory_format=torch.channels_last_3d)
    (exact,) = torch.autograd.grad(layer(volume).square().sum(), layer.weight)
    devices.keep_small_convolutions_exact(layer)
    with torch.autocast("cpu", torch.bfloat16):
        loss = layer(volume).square().sum()
        assert torch.is_autocast_enabled("cpu")
    torch.testing.assert_close(torch.autograd.grad(loss, layer.weight)[0], exact)


@pytest.mark.parametrize(("kernel", "padding", "depth"), [(3, 1, 8), (3, 0, 4), (3, 1, 7), (3, 1, 2), (1, 0, 5)])
def test_float32_shortcuts_change_neither_values_nor_gradients(kernel, padding, depth):
    layer, volume = torch.nn.Conv3d(3, 4, kernel, padding=padding), torch.randn(1, 3, depth, 5, 6, requires_grad=True)
    with Float32OnCpu():
        quick = layer(volume)
    results = [
        (y, *torch.autograd.grad(y.square().mean(), (volume, *layer.parameters()))) for y in (quick, layer(volume))
    ]
    torch.testing.assert_close(*results)


def test_k_qsm_gets_its_own_target_back():
    problem, chi = blobs(Grid((24, 20, 22)), 9)
    network = build_network("k-qsm", width=4)
    features = network.encoding.features(problem)
    np.testing.assert_allclose(
        network.encoding.to_chi(network.encoding.target(chi, features), features), chi, atol=1e-5
    )


@given(st.tuples(st.integers(2, 60), st.integers(2, 40)), st.integers(1, 20_000))
def test_tiles_cover_the_volume_without_seams(sizes, budget):
    volume = torch.randn(1, 2, 8 * sizes[0], 8, 8 * sizes[1], generator=torch.Generator().manual_seed(0))

    def layers(x):
        return torch.nn.functional.avg_pool3d(x, 5, stride=1, padding=2)

    torch.testing.assert_close(in_tiles(layers, volume, 100 * budget, 8), layers(volume), atol=1e-3, rtol=0)


def test_hybrid_in_tiles_equals_hybrid_whole(monkeypatch):
    problem, _ = blobs(Grid((200, 40, 40), (0.6, 1, 1)), 58)
    network = load_network(shipped_weights("hybrid"))
    whole, *_ = inference.run_network(network, problem)
    monkeypatch.setattr(inference, "_CPU_ACTIVATION_BYTES", 1)
    tiled, *_ = inference.run_network(network, problem)
    assert 0 < error_percent(tiled, whole) < 3


def test_float32_agrees_with_the_default_precision(monkeypatch):
    problem, _ = blobs(Grid((40, 40, 40)), 18)
    default = api.invert(problem.field, problem.mask, problem.grid).chi
    monkeypatch.setenv("QSMPREP_FLOAT32", "1")
    assert error_percent(api.invert(problem.field, problem.mask, problem.grid).chi, default) < 1


@pytest.mark.parametrize(
    "grid", [Grid((48, 48, 48), b0=(0.5, 0.1, 0.8)), Grid((24, 60, 60), (2, 0.8, 0.8), (-0.9, 0.3, 0))]
)
def test_axial_networks_get_a_field_that_fits_axial_physics(grid):
    problem, chi = blobs(grid, 21)
    axial, there, back = in_training_geometry(problem, 16, axial=True)
    assert is_axial_millimetre(axial.grid)
    inner = ndimage.binary_erosion(axial.mask, iterations=3)
    assert error_percent(axial.field, api.forward_field(there(chi), axial.grid), inner) < 12
    assert error_percent(back(there(chi)), chi) < 5


def test_voxels_outside_the_trained_range_are_warned_of():
    problem, _ = blobs(Grid((32, 32, 32)), 14)
    assert api.invert(problem.field, problem.mask, problem.grid).warnings == []
    assert "trained range" in api.invert(problem.field, problem.mask, Grid((32, 32, 32), (5, 5, 5))).warnings[0]
    for size in (0.47, 0.3, 0.1):
        fine = Problem(problem.field, problem.mask, Grid((32, 32, 32), (size,) * 3))
        assert inference.run_network(build_network("hybrid", width=4), fine)[1] == []
        assert "0.5 to 3 mm" in inference.run_network(build_network("hybrid", width=4, generation=1), fine)[1][0]


@pytest.mark.parametrize(("failures", "said"), [(1, "in tiles"), (2, "on the CPU")])
def test_a_full_gpu_falls_back_with_a_warning(monkeypatch, failures, said):
    problem, _ = blobs(Grid((24, 24, 24)), 10)
    network, attempts, evaluate = load_network(shipped_weights("hybrid")), [], inference._evaluate
    expected, *_ = inference.run_network(network, problem)

    def on_a_small_gpu(network, features, device, tile_voxels):
        attempts.append(device)
        if len(attempts) <= failures:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return evaluate(network, features, "cpu", tile_voxels)

    monkeypatch.setattr(inference, "_evaluate", on_a_small_gpu)
    chi, (warning,), _ = inference.run_network(network, problem, "cuda:1")
    np.testing.assert_array_equal(chi, expected)
    assert said in warning
    first_part, second_part = ["cuda:1", "cuda:1", "cpu"][: failures + 1], ["cuda:1"]
    assert attempts == first_part + second_part


def test_devices_are_those_that_are_visible(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert devices.first_device("auto") == "cpu"
    monkeypatch.setattr(devices, "_cuda_count", lambda: 2)
    monkeypatch.setattr(devices, "_fault_of", lambda _: None)
    assert [devices.gpu_devices(name) for name in ("auto", "cuda:1", "cpu")] == [["cuda:0", "cuda:1"], ["cuda:1"], []]
    with pytest.raises(UsageError, match="CUDA_VISIBLE_DEVICES"):
        devices.gpu_devices("cuda:2")


def test_bad_weights_are_refused_and_never_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (tmp_path / "sprung", "w")

    path = tmp_path / "w.safetensors"
    path.write_bytes(pickle.dumps(Trap()))
    with pytest.raises(DataError, match="not a qsmprep weights file"):
        load_network(read_header(path))
    assert not (tmp_path / "sprung").exists()

    path.write_bytes(serialise(build_network("lpcnn", width=4), "lpcnn", {}))
    tensors = {name: tensor.clone() for name, tensor in load_file(path).items()}
    for version, width, said in ((4, 4, "newer"), (1, 100_000, "does not hold the layers")):
        header = {"format_version": version, "network": "lpcnn", "options": {"width": width}, "recipe": {}}
        save_file(tensors, path, {"qsmprep": json.dumps(header)})
        with pytest.raises(DataError, match=said):
            load_network(read_header(path))


@pytest.mark.parametrize(("name", "start"), [("k-qsm", np.s_[:, :2]), ("lcmnet", np.s_[:, 2:])])
def test_a_network_that_refines_tkd_begins_there(name, start):
    network = build_network(name, width=4).eval()
    batch = Batch.of([network.encoding.features(blobs(Grid((32, 32, 32)), 12)[0])])
    pair = torch.stack([network(batch).flatten(), batch.channels[start].flatten()])
    assert torch.corrcoef(pair)[0, 1] > 0.95


def test_lcmnet_pooled_over_the_brain_ignores_the_space_around_it():
    problem, _ = blobs(Grid((48, 48, 48)), 12)

    def change(pooling):
        torch.manual_seed(0)
        network, codes = build_network("lcmnet", width=4, pooling=pooling).eval(), []
        network.codes[0].register_forward_hook(lambda _layer, _inputs, code: codes.append(code))
        for margin in (0, 16):
            network(Batch.of([network.encoding.features(padded(problem, margin))]))
        return (codes[1] - codes[0]).norm()

    def padded(problem, margin):
        return problem.transformed(lambda volume: np.pad(volume, margin), Grid((48 + 2 * margin,) * 3))

    assert change("paper") < 0.05 * change("code")
