"""A whole training run: examples in; weights, a checkpoint and a loss plot out."""

import io
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict, replace
from itertools import chain, islice
from pathlib import Path

import numpy as np
import torch

from qsmprep import __version__
from qsmprep.dataset.atomic import write_bytes
from qsmprep.networks.base import Network
from qsmprep.networks.registry import build_network
from qsmprep.networks.weightfile import load_network, serialise
from qsmprep.physics.fourier import thread_count, use_threads
from qsmprep.simulation.examples import EXAMPLES_PER_HEAD, Example
from qsmprep.training.examples import stored_examples
from qsmprep.training.patches import PreparedExample, prepare
from qsmprep.training.recipe import RECIPE_VERSION, TrainingRecipe
from qsmprep.training.trainer import History, Trainer

Progress = Callable[[str, int, int], None]


def _plot_losses(history: History, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    chunks = np.array_split(np.arange(len(history.training)), min(100, len(history.training)))
    losses = np.array(history.training)
    axes.plot([chunk.mean() + 1 for chunk in chunks], [losses[chunk].mean() for chunk in chunks], label="training")
    if history.validation:
        axes.plot(*zip(*history.validation, strict=True), "o-", label="held out")
    axes.set(xlabel="step", ylabel="loss", yscale="log")
    axes.legend()
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    write_bytes(path, buffer.getvalue())


def _prepared_in_parallel(network: Network, examples: Iterator[Example]) -> Iterator[PreparedExample]:
    """One example to a core, and only a few waiting, since each is many times larger before it is prepared."""
    # Taking the first starts the simulator's workers while all cores are still on offer.
    first, threads = list(islice(examples, 1)), thread_count()
    use_threads(1)
    try:
        with ThreadPoolExecutor(threads) as pool:
            waiting: deque[Future[PreparedExample]] = deque()
            for example in chain(first, examples):
                waiting.append(pool.submit(prepare, network, example))
                if len(waiting) > threads + 1:
                    yield waiting.popleft().result()
            yield from (future.result() for future in waiting)
    finally:
        use_threads(threads)


def train(
    recipe: TrainingRecipe,
    output: Path,
    work_dir: Path,
    *,
    pairs: Sequence[Callable[[], Example]] = (),
    start_from: Path | None = None,
    device: str = "cpu",
    progress: Progress = lambda *_: None,
) -> History:
    """Train on the simulator, or on `pairs` if any. The last head, or the last of three or more pairs, is held out."""
    torch.set_num_threads(thread_count())
    torch.manual_seed(recipe.seed)
    network = load_network(start_from) if start_from else build_network(recipe.network, **recipe.options)
    network.only_saw_simulations = False
    recipe = replace(recipe, options=network.options)
    origin = f"{len(pairs)} measured pairs" if pairs else "simulator"
    origin += f", fine-tuned from {start_from.name}" if start_from else ""
    trainer = Trainer(network, recipe, work_dir / f"{output.stem}.checkpoint.safetensors", device, origin)

    if pairs:
        total, examples, held_out = len(pairs), (load() for load in pairs), int(len(pairs) > 2)
    else:
        total, held_out = recipe.heads * EXAMPLES_PER_HEAD, EXAMPLES_PER_HEAD * (recipe.heads > 1)
        axial = network.needs_axial_millimetre
        examples = stored_examples(work_dir / "examples", recipe.seed, recipe.heads, axial=axial)
    prepared = []
    for example in _prepared_in_parallel(network, examples):
        prepared.append(example)
        progress("Preparing examples", len(prepared), total)

    def on_step(history: History) -> None:
        progress(f"Training, loss {np.mean(history.training[-50:]):.4f}", len(history.training), recipe.steps)

    trainer.run(prepared[: total - held_out], prepared[total - held_out :], on_step)
    record = {**asdict(recipe), "recipe_version": RECIPE_VERSION, "data": origin, "qsmprep": __version__}
    write_bytes(output, serialise(network, recipe.network, record))
    _plot_losses(trainer.history, output.with_suffix(".loss.png"))
    return trainer.history
