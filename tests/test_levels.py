"""Every level of a network stays at work, in training and in the shipped weights."""

import re

import numpy as np
import pytest
import torch
from support import ball, error_percent
from torch import nn

from qsmprep.inversion.problem import Problem
from qsmprep.networks.inference import run_network
from qsmprep.networks.published.unet import UNet
from qsmprep.networks.weightfile import load_network, shipped_networks, shipped_weights
from qsmprep.physics.dipole import forward_field
from qsmprep.physics.grid import Grid
from qsmprep.simulation.texture import smooth_noise
from qsmprep.training.normalisation import fixed_norms, renormalised
from qsmprep.training.optimiser import Optimiser
from qsmprep.training.recipe import TrainingRecipe


def test_a_normalised_kernel_turns_but_does_not_grow():
    torch.manual_seed(0)
    network = nn.Sequential(nn.Conv3d(1, 4, 3), nn.BatchNorm3d(4), nn.Conv3d(4, 1, 1)).eval()
    normalised, free = network[0].weight, network[2].weight
    before = normalised.detach().clone(), free.detach().clone()
    with fixed_norms(network), torch.no_grad():
        normalised.add_(torch.randn_like(normalised))
        free.mul_(3)
    assert normalised.norm().item() == pytest.approx(before[0].norm().item())
    assert torch.cosine_similarity(normalised.flatten(), before[0].flatten(), 0) < 0.5
    torch.testing.assert_close(free.detach(), 3 * before[1])


def test_renormalising_keeps_the_output_and_takes_the_gradient_of_the_batchs_own_statistics():
    torch.manual_seed(0)
    layer, x, wanted = nn.BatchNorm3d(2).eval(), 3 * torch.randn(1, 2, 6, 6, 6) - 5, torch.randn(1, 2, 6, 6, 6)
    plain = layer(x.requires_grad_()).detach()
    with renormalised(layer, rate=0.0025):
        output = layer(x)
        (gradient,) = torch.autograd.grad(output, x, wanted)
    torch.testing.assert_close(output.detach(), plain)
    # Ioffe's algorithm 1: the batch's own normalisation, times r, which counts as a constant.
    r = x.detach().std((0, 2, 3, 4), correction=0, keepdim=True)
    (expected,) = torch.autograd.grad(nn.BatchNorm3d(2)(x) * r, x, wanted)
    torch.testing.assert_close(gradient, expected, atol=1e-4, rtol=1e-3)


def test_statistics_follow_a_channel_that_drifts_shut_but_not_one_patch_with_a_bleed():
    torch.manual_seed(0)
    layer = nn.BatchNorm3d(1).eval()
    for _ in range(700):
        with renormalised(layer, rate=0.0025):
            layer(2 * torch.randn(1, 1, 8, 8, 8) - 6)
    with renormalised(layer, rate=0.0025):
        layer(100 * torch.randn(1, 1, 8, 8, 8))
    assert (layer.running_mean.item(), layer.running_var.item()) == pytest.approx((-6, 4), rel=0.1)


def test_an_untrained_unet_gives_a_source_and_its_negative_opposite_maps():
    torch.manual_seed(0)
    network, field = UNet(1, 4, kernel=3, up_kernel=2, padding="zeros", slope=0.0).eval(), torch.randn(1, 1, 32, 32, 32)
    with torch.no_grad():
        torch.testing.assert_close(network(-field), -network(field), atol=1e-4, rtol=1e-4)
        assert network(field).std() > 0.01


def levels(network):
    """A U-Net's encoders, LCMnet's deep units, or the branch of each residual block."""
    pattern = re.compile(r"(.*\.)?((encoders|deep)\.\d|middle|\d+\.layers)")
    return {name: part for name, part in network.named_modules() if pattern.fullmatch(name) and "codes" not in name}


def flattened(_level, _inputs, output):
    if isinstance(output, list):
        return [flattened(None, None, octave) for octave in output]
    return output.mean((2, 3, 4), keepdim=True).expand_as(output).clone()


@pytest.mark.slow
@pytest.mark.parametrize("name", shipped_networks())
def test_every_level_of_a_shipped_network_changes_its_map(name, monkeypatch):
    """A level is replaced by its mean, since one that gave only a constant would be idle too."""
    monkeypatch.setenv("QSMPREP_FLOAT32", "1")
    network, rng = load_network(shipped_weights(name)), np.random.default_rng(0)
    side = 24 if network.multiple < 8 else 56
    grid = Grid((side,) * 3, (2, 2, 2) if name == "hybrid" else (1, 1, 1))
    mask = ball(grid.shape, (side / 2,) * 3, side / 2 - 1)
    chi = 0.015 * mask * sum(smooth_noise(grid, mm, rng) for mm in (1, 3, 8))
    problem = Problem((forward_field(chi, grid) + 0.002 * smooth_noise(grid, 0.5, rng)) * mask, mask, grid)
    whole, changes = run_network(network, problem)[0], {}
    for key, level in levels(network).items():
        with level.register_forward_hook(flattened):
            changes[key] = error_percent(run_network(network, problem)[0], whole)
    assert len(changes) >= 3
    assert min(changes.values()) > 0.1, changes


@pytest.mark.parametrize("name", ["diam-cnn", "qsmnet", "deepqsm"])
def test_no_layer_of_a_shipped_unet_has_a_runaway_gain(name):
    body, largest = load_network(shipped_weights(name)).body.eval(), []
    for layer in body.modules():
        layer.register_forward_hook(lambda _layer, _inputs, output: largest.append(output.abs().max().item()))
    torch.manual_seed(0)
    with torch.no_grad():
        body(torch.randn(1, body.encoders[0][0].in_channels, 48, 48, 48))
    assert max(largest) < 1e5


@pytest.mark.parametrize("layout", [torch.channels_last_3d, torch.contiguous_format], ids=str)
def test_spectral_muon_moves_wide_and_narrow_kernels_by_a_like_share(layout):
    def spread(optimizer):
        torch.manual_seed(0)
        network = nn.Sequential(nn.Conv3d(4, 64, 3, padding=1), nn.Conv3d(64, 64, 3, padding=1))
        network.to(memory_format=layout)
        before = [layer.weight.detach().clone() for layer in network]
        loss = (network(torch.randn(1, 4, 8, 8, 8)) - torch.randn(1, 64, 8, 8, 8)).square().mean()
        Optimiser(network, TrainingRecipe("qsmnet", optimizer=optimizer)).step(loss, 0.001)
        narrow, wide = ((layer.weight - old).norm() / old.norm() for layer, old in zip(network, before, strict=True))
        return (wide / narrow).item()

    assert spread("spectral-muon") == pytest.approx(1, abs=0.3)
    assert spread("muon") > 3
