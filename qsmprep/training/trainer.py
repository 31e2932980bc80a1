"""The training loop. Every step's randomness comes from the seed and its number, so a resumed run repeats exactly."""

import json
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save

from qsmprep.dataset.atomic import write_bytes
from qsmprep.errors import DataError, UsageError
from qsmprep.networks.base import Network
from qsmprep.networks.devices import keep_small_convolutions_exact, layout, mixed_precision
from qsmprep.training.normalisation import fixed_norms, normalising_layers, renormalised
from qsmprep.training.objective import Objective
from qsmprep.training.optimiser import Optimiser
from qsmprep.training.recipe import TrainingRecipe
from qsmprep.training.schedule import learning_rate

_CHECKPOINT_SECONDS = 60
_LARGE_BATCH, _NORMALISING_STEPS = 8, 60
_VALIDATIONS, _VALIDATION_BATCHES = 20, 6


@dataclass
class History:
    """The loss of every step, (step, loss) on held-out examples, and the loss by which each epoch was judged."""

    training: list[float] = field(default_factory=list)
    validation: list[tuple[int, float]] = field(default_factory=list)
    epochs: list[float] = field(default_factory=list)


class Trainer:
    def __init__(
        self, network: Network, objective: Objective, recipe: TrainingRecipe, checkpoint: Path, device: str, origin: str
    ) -> None:
        """`origin` names the data and the starting weights, which a resumed run must share."""
        self.objective, self.recipe, self.checkpoint = objective, recipe, checkpoint
        self.device = torch.device(device)
        self.network = network.to(self.device, memory_format=layout(self.device))  # type: ignore[call-overload]
        keep_small_convolutions_exact(self.network)
        self.optimiser, self.history = Optimiser(self.network, recipe), History()
        # Trained weights fit their own statistics, which a few small batches would overwrite.
        trained = any(layer.num_batches_tracked for layer in normalising_layers(self.network))
        self._normalising_steps = 0 if trained else _NORMALISING_STEPS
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
        """Statistics of a small batch hide each patch's amplitude, so they may be fixed early, as at inference."""
        self.network.train()
        if self._ignores_batch_statistics(step):
            for layer in normalising_layers(self.network):
                layer.eval()

    def _ignores_batch_statistics(self, step: int) -> bool:
        small = self.recipe.batch_statistics != "running" and self.recipe.batch < _LARGE_BATCH
        return small and step >= self._normalising_steps

    def _step(self, examples: Sequence[Any], step: int, rate: float) -> float:
        self._set_training_mode(step)
        with ExitStack() as constraints:
            if self.recipe.batch_statistics == "renormalised" and self._ignores_batch_statistics(step):
                constraints.enter_context(renormalised(self.network, rate))
            if self.recipe.batch_statistics in ("fixed-norms", "renormalised"):
                constraints.enter_context(fixed_norms(self.network))
            loss = self._loss(examples, 0, step)
            if not loss.isfinite():
                raise DataError(f"The loss is not a number at step {step}: lower --learning-rate.")
            self.optimiser.step(loss, rate)
        return loss.item()

    def _loss(self, examples: Sequence[Any], stream: int, step: int) -> torch.Tensor:
        rng = np.random.default_rng([self.recipe.seed, stream, step])
        torch.manual_seed(int(rng.integers(2**31)))
        with mixed_precision(self.device):
            return self.objective.loss(examples, step, rng, self.device)

    def _validate(self, examples: Sequence[Any]) -> float:
        self.network.eval()
        with torch.no_grad():
            return float(np.mean([self._loss(examples, 1, n).item() for n in range(_VALIDATION_BATCHES)]))

    def run(self, examples: Sequence[Any], held_out: Sequence[Any], on_step: Callable[[History, int], None]) -> None:
        """`on_step` gets the history and the number of steps in all."""
        history, epoch_steps, saved = self.history, self.objective.epoch_steps(examples), time.monotonic()
        steps = self.recipe.epochs * epoch_steps or self.recipe.steps
        for step in range(len(history.training), steps):
            rate = learning_rate(self.recipe, step, steps, step // epoch_steps, history.epochs)
            history.training.append(self._step(examples, step, rate))
            if held_out and (step + 1) % max(steps // _VALIDATIONS, 10) == 0:
                history.validation.append((step + 1, self._validate(held_out)))
            if self.recipe.schedule == "plateau" and (step + 1) % epoch_steps == 0:
                trained = float(np.mean(history.training[-epoch_steps:]))
                history.epochs.append(self._validate(held_out) if held_out else trained)
            if time.monotonic() - saved > _CHECKPOINT_SECONDS:
                self.save()
                saved = time.monotonic()
            on_step(history, steps)
        self.save()
        self.network.eval()
