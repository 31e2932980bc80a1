"""A whole training run: examples in; weights, a checkpoint and a loss plot out."""

import io
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict, replace
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import torch

from qsmprep import __version__
from qsmprep.compute.heap import reusing_memory
from qsmprep.compute.threads import thread_count, use_threads
from qsmprep.dataset.atomic import write_bytes
from qsmprep.errors import UsageError
from qsmprep.networks.base import Network
from qsmprep.networks.hybrid.broad import Broad
from qsmprep.networks.hybrid.earlier.anchored_broad import AnchoredBroad
from qsmprep.networks.hybrid.earlier.first_generation import FirstGeneration
from qsmprep.networks.registry import build_network
from qsmprep.networks.weightfile import Weights, load_network, read_header, serialise
from qsmprep.simulation.examples import EXAMPLES_PER_HEAD, Example
from qsmprep.training.augmentation import augmented
from qsmprep.training.differences import DifferenceObjective
from qsmprep.training.examples import stored_examples
from qsmprep.training.objective import Objective
from qsmprep.training.patches import PatchObjective
from qsmprep.training.provenance import source_commit
from qsmprep.training.recipe import RECIPE_VERSION, TrainingRecipe
from qsmprep.training.trainer import History, Trainer

Progress = Callable[[str, int, int], None]


def _plot_losses(histories: dict[str, History], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for part, history in histories.items():
        losses = np.array(history.training)
        chunks = np.array_split(np.arange(len(losses)), min(100, len(losses)))
        axes.plot([c.mean() + 1 for c in chunks], [losses[c].mean() for c in chunks], label=f"training {part}")
        if history.validation:
            axes.plot(*zip(*history.validation, strict=True), "o-", label=f"held out {part}")
    axes.set(xlabel="step", ylabel="loss", yscale="log")
    axes.legend()
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    write_bytes(path, buffer.getvalue())


def _prepared_in_parallel(
    objective: Objective, recipe: TrainingRecipe, examples: Iterator[Example]
) -> Iterator[list[Any]]:
    """Each example with its augmentations, one to a core. Few wait, since they are many times larger unprepared."""

    def prepare(number: int, example: Example) -> list[Any]:
        rng = np.random.default_rng([recipe.seed, number])
        return [objective.prepare(variant) for variant in augmented(example, recipe, rng)]

    # Taking the first starts the simulator's workers while all cores are still on offer.
    first, threads = list(islice(examples, 1)), thread_count()
    use_threads(1)
    try:
        with ThreadPoolExecutor(threads) as pool:
            waiting: deque[Future[list[Any]]] = deque()
            for number, example in enumerate(chain(first, examples)):
                waiting.append(pool.submit(prepare, number, example))
                if len(waiting) > threads + 1:
                    yield waiting.popleft().result()
            yield from (future.result() for future in waiting)
    finally:
        use_threads(threads)


def objective_for(network: Network, recipe: TrainingRecipe) -> Objective:
    if isinstance(network, Broad | AnchoredBroad):
        return DifferenceObjective(network, recipe)
    return PatchObjective(network, recipe)


def _fit(trainer: Trainer, pairs: Sequence[Callable[[], Example]], work_dir: Path, progress: Progress) -> None:
    """The last head, or the last of three or more pairs, is held out."""
    recipe, objective = trainer.recipe, trainer.objective
    if len(trainer.history.training) == recipe.steps and not recipe.epochs:
        return
    if pairs:
        total, examples, held_out = len(pairs), (load() for load in pairs), int(len(pairs) > 2)
    else:
        total, held_out = recipe.heads * EXAMPLES_PER_HEAD, EXAMPLES_PER_HEAD * (recipe.heads > 1)
        examples = stored_examples(work_dir / "examples", recipe.seed, recipe.heads, objective.population)
    prepared = []
    for variants in _prepared_in_parallel(objective, recipe, examples):
        prepared.append(variants)
        progress("Preparing examples", len(prepared), total)

    def on_step(history: History, steps: int) -> None:
        progress(f"Training, loss {np.mean(history.training[-50:]):.4f}", len(history.training), steps)

    with reusing_memory():
        trainer.run(list(chain(*prepared[: total - held_out])), list(chain(*prepared[total - held_out :])), on_step)


def _earlier_weights(
    recipe: TrainingRecipe, output: Path, data: str, train_round: Callable[[TrainingRecipe, Path], object]
) -> Weights:
    record = read_header(output).recipe if output.exists() else {}
    if record.get("data") != data or not recipe.is_recorded_in(record):
        train_round(recipe, output)
    return read_header(output)


def train(
    recipe: TrainingRecipe,
    output: Path,
    work_dir: Path,
    *,
    pairs: Sequence[Callable[[], Example]] = (),
    start_from: Weights | None = None,
    only_part: str | None = None,
    device: str = "cpu",
    progress: Progress = lambda *_: None,
) -> dict[str, History]:
    """Train each part of the network in turn, on the simulator or on `pairs` if any.

    With `only_part` the run ends at that part's checkpoint, so that parts can be trained side by side.
    `start_from` takes the place of the recipe's earlier rounds.
    """
    origin, earlier_commits = f"{len(pairs)} measured pairs" if pairs else "simulator", []
    if start_from:
        recipe, origin = replace(recipe, earlier={}), f"{origin}, fine-tuned from {start_from.path.name}"
    elif earlier := recipe.earlier_round():
        train_round = partial(train, work_dir=work_dir, pairs=pairs, device=device, progress=progress)
        start_from = _earlier_weights(earlier, work_dir / f"{output.stem}.earlier.safetensors", origin, train_round)
        earlier_commits = [*start_from.recipe.get("earlier_commits", []), start_from.recipe.get("commit")]
    torch.set_num_threads(thread_count())
    torch.manual_seed(recipe.seed)
    if start_from and start_from.options.get("tempered"):
        # The loss is on the untempered output, and measured pairs teach the network what tempering stood in for.
        start_from = replace(start_from, options={**start_from.options, "tempered": False})
    network = load_network(start_from) if start_from else build_network(recipe.network, **recipe.options)
    if isinstance(network, FirstGeneration):
        network.options["tempered"] = not pairs
    recipe, parts = replace(recipe, options=network.options), network.parts()
    if unknown := ({only_part} - {None} | set(recipe.parts)) - set(parts):
        raise UsageError(f"This {recipe.network} has no part {unknown.pop()}: see docs/training.md.")

    trainers = {}
    for name, part in parts.items():
        if only_part in (None, name):
            own, checkpoint = (
                recipe.of_part(name),
                ".".join(filter(None, (output.stem, name, "checkpoint.safetensors"))),
            )
            trainers[name] = Trainer(part, objective_for(part, own), own, work_dir / checkpoint, device, origin)
    for trainer in trainers.values():
        _fit(trainer, pairs, work_dir, progress)
    histories = {name: trainer.history for name, trainer in trainers.items()}
    if only_part is None:
        provenance = {
            "data": origin,
            "qsmprep": __version__,
            "commit": source_commit(),
            "earlier_commits": earlier_commits,
        }
        write_bytes(
            output,
            serialise(network, recipe.network, {**asdict(recipe), "recipe_version": RECIPE_VERSION, **provenance}),
        )
        _plot_losses(histories, output.with_suffix(".loss.png"))
    return histories
