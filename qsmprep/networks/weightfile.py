"""Trained weights: a safetensors file whose header names the architecture and says how it was trained."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from safetensors import SafetensorError, safe_open

from qsmprep.errors import DataError, UsageError
from qsmprep.methods import NETWORKS
from qsmprep.networks.registry import build_network, options_of_version

if TYPE_CHECKING:
    from torch import Tensor

    from qsmprep.networks.base import Network

FORMAT_VERSION = 3
_SHIPPED = Path(__file__).with_name("weights")
_REMEDY = "give a .safetensors file written by qsmprep-tools train"


@dataclass(frozen=True)
class Weights:
    """A file's header. `recipe` is the training recipe, with its `data`, the `commit` and the simulator's `seed`."""

    path: Path
    network: str
    options: dict[str, Any]
    recipe: dict[str, Any]

    @property
    def sha256(self) -> str:
        return hashlib.sha256(self.path.read_bytes()).hexdigest()

    @property
    def shipped(self) -> bool:
        return self.path.parent == _SHIPPED

    @property
    def origin(self) -> str:
        """Ends the methods sentence "... with weights"."""
        if imported := self.recipe.get("imported"):
            return f"imported from {imported}"
        data = self.recipe.get("data", "unknown data")
        return f"trained by qsmprep on {'simulated heads' if data == 'simulator' else data}"


def read_header(path: Path) -> Weights:
    """Without importing torch."""
    try:
        with safe_open(path, "numpy") as file:
            fields = json.loads((file.metadata() or {})["qsmprep"])
        version, network = int(fields["format_version"]), str(fields["network"])
        options, recipe = dict(fields["options"]), dict(fields["recipe"])
    except (OSError, SafetensorError, KeyError, TypeError, ValueError) as error:
        raise DataError(f"{path} is not a qsmprep weights file: {_REMEDY}.") from error
    if version > FORMAT_VERSION or network not in NETWORKS:
        raise DataError(f"{path} was written by a newer qsmprep: upgrade to read it.")
    options = options_of_version(version, network, options)
    if version == 1 and network == "hybrid":
        options["tempered"] = str(recipe.get("data")).startswith("simulator")
    return Weights(path, network, options, recipe)


def shipped_networks() -> list[str]:
    return [name for name in NETWORKS if (_SHIPPED / f"{name}.safetensors").exists()]


def shipped_weights(name: str) -> Weights:
    if name not in shipped_networks():
        raise UsageError(f"qsmprep has no weights for {name}: give --weights, made as docs/training.md says.")
    return read_header(_SHIPPED / f"{name}.safetensors")


def serialise(network: Network, name: str, recipe: dict[str, Any]) -> bytes:
    """Kernels are stored in half precision, which halves the file and changes no score."""
    from safetensors.torch import save

    tensors = {
        key: (value.half() if value.ndim > 2 else value).cpu().contiguous()
        for key, value in network.state_dict().items()
    }
    header = {"format_version": FORMAT_VERSION, "network": name, "options": network.options, "recipe": recipe}
    return save(tensors, {"qsmprep": json.dumps(header)})


def _check_tensors(weights: Weights, tensors: dict[str, Tensor]) -> None:
    import torch

    path = weights.path
    # Compared without allocating, since the header may claim any size.
    with torch.device("meta"):
        expected = build_network(weights.network, **weights.options).state_dict()
    if {k: v.shape for k, v in expected.items()} != {k: v.shape for k, v in tensors.items()}:
        raise DataError(f"{path} does not hold the layers of the {weights.network} that it names: {_REMEDY}.")
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise DataError(f"{path} holds weights that are not numbers: train again with a lower learning rate.")


def load_network(weights: Weights) -> Network:
    from safetensors.torch import load_file

    tensors = load_file(weights.path)
    # The check makes PyTorch import its compiler, which takes as long as the default inversion.
    if not weights.shipped:
        _check_tensors(weights, tensors)
    network = build_network(weights.network, **weights.options)
    network.load_state_dict(tensors)
    return network.eval()


def weights_by_network(paths: Sequence[Path], methods: Sequence[str]) -> dict[str, Weights]:
    """For each network among `methods`, the user's own file if there is one, or else the shipped one."""
    own: dict[str, Weights] = {}
    for weights in map(read_header, paths):
        if own.setdefault(weights.network, weights) != weights or weights.network not in methods:
            raise UsageError(
                f"{weights.path} holds weights for {weights.network}: give one file for each network in --inversion."
            )
    return {name: own.get(name) or shipped_weights(name) for name in methods if name in NETWORKS}
