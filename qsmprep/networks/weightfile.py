"""Trained weights: a safetensors file whose header names the architecture and the training recipe."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from safetensors import SafetensorError, safe_open

from qsmprep.errors import DataError, UsageError
from qsmprep.methods import NETWORKS
from qsmprep.networks.registry import build_network

if TYPE_CHECKING:
    from qsmprep.networks.base import Network

FORMAT_VERSION = 1
_REMEDY = "give a .safetensors file written by qsmprep-tools train"


@dataclass(frozen=True)
class WeightsHeader:
    network: str
    options: dict[str, Any]
    recipe: dict[str, Any]


def read_header(path: Path) -> WeightsHeader:
    """Without importing torch."""
    try:
        with safe_open(path, "numpy") as file:
            fields = json.loads((file.metadata() or {})["qsmprep"])
        version = int(fields["format_version"])
        header = WeightsHeader(str(fields["network"]), dict(fields["options"]), dict(fields["recipe"]))
    except (OSError, SafetensorError, KeyError, TypeError, ValueError) as error:
        raise DataError(f"{path} is not a qsmprep weights file: {_REMEDY}.") from error
    if version > FORMAT_VERSION or header.network not in NETWORKS:
        raise DataError(f"{path} was written by a newer qsmprep: upgrade to read it.")
    return header


def serialise(network: Network, name: str, recipe: dict[str, Any]) -> bytes:
    """Kernels are stored in half precision, which halves the file and changes no score."""
    from safetensors.torch import save

    tensors = {
        key: (value.half() if value.ndim > 2 else value).cpu().contiguous()
        for key, value in network.state_dict().items()
    }
    header = {"format_version": FORMAT_VERSION, "network": name, "options": network.options, "recipe": recipe}
    return save(tensors, {"qsmprep": json.dumps(header)})


def load_network(path: Path) -> Network:
    import torch
    from safetensors.torch import load_file

    header, tensors = read_header(path), load_file(path)
    # Compared without allocating, since the header may claim any size.
    with torch.device("meta"):
        expected = build_network(header.network, **header.options).state_dict()
    if {k: v.shape for k, v in expected.items()} != {k: v.shape for k, v in tensors.items()}:
        raise DataError(f"{path} does not hold the layers of the {header.network} that it names: {_REMEDY}.")
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise DataError(f"{path} holds weights that are not numbers: train again with a lower learning rate.")
    network = build_network(header.network, **header.options)
    network.load_state_dict(tensors)
    network.only_saw_simulations = str(header.recipe.get("data")).startswith("simulator")
    return network.eval()


def weights_by_network(paths: Sequence[Path], methods: Sequence[str]) -> dict[str, Path]:
    """The user's own files, each of which must be for a different one of `methods`."""
    own: dict[str, Path] = {}
    for path in paths:
        network = read_header(path).network
        if own.setdefault(network, path) != path or network not in methods:
            raise UsageError(f"{path} holds weights for {network}: give one file for each network in --inversion.")
    return own
