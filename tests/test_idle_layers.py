import pytest
import torch

from qsmprep.networks.published.unet import UNet
from qsmprep.networks.registry import build_network
from qsmprep.networks.weightfile import load_network, read_header, serialise, shipped_weights
from qsmprep.training.idle_layers import empty_idle_layers
from qsmprep.training.pairs import find_pairs
from qsmprep.training.recipe import TrainingRecipe
from qsmprep.training.run import train


def unet_and_inputs():
    torch.manual_seed(0)
    return UNet(1, 4, kernel=3, up_kernel=2, padding="zeros", slope=0.0).eval(), torch.randn(3, 1, 1, 32, 32, 32)


def test_a_closed_level_stays_closed_for_any_input_and_the_usual_output_is_kept():
    network, inputs = unet_and_inputs()
    torch.nn.init.constant_(network.decoders[0][4].bias, -100)
    level = []
    network.decoders[0].register_forward_hook(lambda _layer, _inputs, output: level.append(bool(output.any())))
    before = network(inputs[0])
    network(1e5 * inputs[0])
    assert level == [False, True]

    empty_idle_layers(network, (network(x).square().mean() for x in inputs))
    assert torch.equal(network(inputs[0]), before)
    network(1e5 * inputs[0])
    assert not level[-1]


def test_a_network_that_uses_every_level_is_left_alone():
    network, inputs = unet_and_inputs()
    before = torch.nn.utils.parameters_to_vector(network.parameters())
    empty_idle_layers(network, (network(x).square().mean() for x in inputs))
    assert torch.equal(torch.nn.utils.parameters_to_vector(network.parameters()), before)


def test_training_saves_a_closed_level_empty(pairs, tmp_path):
    torch.manual_seed(0)
    network, start, output = build_network("deepqsm", width=4), tmp_path / "a.safetensors", tmp_path / "b.safetensors"
    torch.nn.init.constant_(network.body.decoders[0][4].bias, -1000)
    start.write_bytes(serialise(network, "deepqsm", {}))
    recipe = TrainingRecipe("deepqsm", {"width": 4}, steps=2, batch=1, patch=32)
    train(recipe, output, tmp_path, pairs=find_pairs(pairs)[:1], start_from=read_header(start))
    encoders = load_network(read_header(output)).body.encoders
    assert [bool(encoder[0].weight.any()) for encoder in encoders] == [True, True, True, False, False]


@pytest.mark.parametrize("name", ["diam-cnn", "qsmnet", "deepqsm"])
def test_no_layer_of_a_shipped_unet_has_a_runaway_gain(name):
    body, largest = load_network(shipped_weights(name)).body.eval(), []
    for layer in body.modules():
        layer.register_forward_hook(lambda _layer, _inputs, output: largest.append(output.abs().max().item()))
    torch.manual_seed(0)
    with torch.no_grad():
        body(torch.randn(1, body.encoders[0][0].in_channels, 48, 48, 48))
    assert max(largest) < 1e5
