"""Every level of a U-Net stays at work, in training and in the shipped weights."""

import pytest
import torch
from torch import nn

from qsmprep.networks.published.unet import UNet
from qsmprep.networks.weightfile import load_network, shipped_weights
from qsmprep.training.normalisation import fixed_norms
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


def test_an_untrained_unet_gives_a_source_and_its_negative_opposite_maps():
    torch.manual_seed(0)
    network, field = UNet(1, 4, kernel=3, up_kernel=2, padding="zeros", slope=0.0).eval(), torch.randn(1, 1, 32, 32, 32)
    with torch.no_grad():
        torch.testing.assert_close(network(-field), -network(field), atol=1e-4, rtol=1e-4)
        assert network(field).std() > 0.01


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
