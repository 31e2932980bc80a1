"""The training loop. Every step's randomness comes from the seed and its number, so a resumed run repeats exactly."""

import json
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save

from qsmprep.dataset.atomic import write_bytes
from qsmprep.errors import DataError, UsageError
from qsmprep.networks.base import Network
from qsmprep.networks.devices import keep_small_convolutions_exact, mixed_precision
from qsmprep.training.optimiser import Optimiser
from qsmprep.training.patches import PreparedExample, draw_batch
from qsmprep.training.recipe import TrainingRecipe

_CHECKPOINT_SECONDS = 60
_LARGE_BATCH, _NORMALISING_STEPS = 8, 60
_VALIDATIONS, _VALIDATION_BATCHES = 20, 6


@dataclass
class History:
    """The loss of every step, and (step, loss) on held-out examples."""

    training: list[float] = field(default_factory=list)
    validation: list[tuple[int, float]] = field(default_factory=list)


class Trainer:
    def __init__(
        self, network: Network, recipe: TrainingRecipe, checkpoint: Path, device: str, origin: str = ""
    ) -> None:
        """`origin` names the data and the starting weights, which a resumed run must share."""
        if recipe.patch % network.multiple or recipe.patch < 2 * network.multiple:
            size = network.multiple
            raise UsageError(f"{recipe.network} needs a patch that is a multiple of {size}, from {2 * size} up.")
        self.device, self.recipe, self.checkpoint = torch.device(device), recipe, checkpoint
        self.network = network.to(self.device, memory_format=torch.channels_last_3d)  # type: ignore[call-overload]
        keep_small_convolutions_exact(self.network)
        self.optimiser, self.history = Optimiser(self.network, recipe), History()
        self._identity = json.dumps([asdict(recipe), origin], sort_keys=True)
        if checkpoint.exists():
            self._resume()

    def _resume(self) -> None:
        try:
            with safe_open(self.checkpoint, "pt") as file:
                identity, history = file.metadata()["identity"], json.loads(file.metadata()["history"])
        except (SafetensorError, KeyError, TypeError, ValueError) as error:
            raise DataError(f"{self.checkpoint} is not a checkpoint: delete it to start again.") from error
        if identity != self._identity:
            raise UsageError(f"{self.checkpoint} is from another recipe or data: delete it, or choose another output.")
        tensors = load_file(self.checkpoint)

        def part(prefix: str) -> dict[str, torch.Tensor]:
            return {key.removeprefix(prefix): value for key, value in tensors.items() if key.startswith(prefix)}

        self.network.load_state_dict(part("network/"))
        self.optimiser.restore(part("optimiser/"))
        self.history = History(**history)

    def save(self) -> None:
        parts = {"network": self.network.state_dict(), "optimiser": self.optimiser.tensors()}
        tensors = {f"{part}/{k}": v.cpu().contiguous() for part, state in parts.items() for k, v in state.items()}
        metadata = {"identity": self._identity, "history": json.dumps(asdict(self.history))}
        write_bytes(self.checkpoint, save(tensors, metadata))

    def _set_training_mode(self, step: int) -> None:
        """Statistics of a small batch hide each patch's amplitude, so they are fixed early, as at inference."""
        self.network.train()
        if self.recipe.batch < _LARGE_BATCH and step >= _NORMALISING_STEPS:
            for layer in self.network.modules():
                if isinstance(layer, torch.nn.BatchNorm3d):
                    layer.eval()

    def _loss(self, examples: list[PreparedExample], stream: int, number: int) -> torch.Tensor:
        rng = np.random.default_rng([self.recipe.seed, stream, number])
        torch.manual_seed(int(rng.integers(2**31)))
        batch, target = draw_batch(self.network, examples, self.recipe.batch, self.recipe.patch, rng, self.device)
        with mixed_precision(self.device):
            return self.network.training_loss(batch, target)

    def _validate(self, examples: list[PreparedExample]) -> float:
        self.network.eval()
        with torch.no_grad():
            return float(np.mean([self._loss(examples, 1, n).item() for n in range(_VALIDATION_BATCHES)]))

    def run(
        self, examples: list[PreparedExample], held_out: list[PreparedExample], on_step: Callable[[History], None]
    ) -> None:
        saved = time.monotonic()
        for step in range(len(self.history.training), self.recipe.steps):
            self._set_training_mode(step)
            loss = self._loss(examples, 0, step)
            if not loss.isfinite():
                raise DataError(f"The loss is not a number at step {step}: lower --learning-rate.")
            self.optimiser.step(loss, step)
            self.history.training.append(loss.item())
            if held_out and (step + 1) % max(self.recipe.steps // _VALIDATIONS, 10) == 0:
                self.history.validation.append((step + 1, self._validate(held_out)))
            if time.monotonic() - saved > _CHECKPOINT_SECONDS:
                self.save()
                saved = time.monotonic()
            on_step(self.history)
        self.save()
