"""The papers' ablations, each trained alike for a few minutes: python benchmarks/ablations.py WORK_DIR [NETWORK ...]

Each network's full design is trained twice, from different initial weights, to show how much is chance.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from harness import row
from real_head import challenge, contrast, real_brain

from qsmprep import api
from qsmprep.inversion.scores import nrmse
from qsmprep.networks.registry import build_network
from qsmprep.networks.weightfile import read_header, serialise
from qsmprep.training.recipe import TrainingRecipe, read_recipe, shipped_recipe
from qsmprep.training.run import train

STEPS, SETTLING_STEPS, HEADS, LARGEST_PATCH = 750, 250, 5, 48
NARROWER = {"diam-cnn": {"width": 8}, "xqsm": {"width": 16}}
VARIANTS = {
    "diam-cnn": [{"without": "field"}, {"without": "faithful"}, {"without": "degraded"}],
    "k-qsm": [{"threshold": 0.2}, {"consistency": 1}],
    "noqsm": [{"solver": "steepest-descent"}, {"steps": 3}],
    "lcmnet": [{"start": "field"}, {"modulation": False}, {"fusion": False}, {"magnitude": False}],
    "xqsm": [{"mode": "cropped"}],
}


def short_rounds(network: str) -> tuple[TrainingRecipe, TrainingRecipe]:
    """The examples of the shipped recipe's last round, at the rate of its first, which also started from nothing."""
    first = last = read_recipe(shipped_recipe(network))
    while earlier := first.earlier_round():
        first = earlier
    rate, keys = first.learning_rate, {"heads": HEADS, "patch": min(first.patch, LARGEST_PATCH), "warmup_steps": 30}
    return (
        last.overridden(steps=STEPS, learning_rate=rate, batch_statistics="renormalised", **keys),
        last.overridden(steps=SETTLING_STEPS, learning_rate=rate / 3, batch_statistics="fixed-norms", **keys),
    )


def trained(network: str, changed: dict, start: int, work: Path) -> Path:
    learning, settling = short_rounds(network)
    options = learning.options | NARROWER.get(network, {}) | changed
    path = work / "_".join([network, *(f"{key}-{value}" for key, value in changed.items()), f"{start}.safetensors"])
    if not path.exists():
        torch.manual_seed(start)
        initial, learnt = path.with_suffix(".initial"), path.with_suffix(".learnt.safetensors")
        initial.write_bytes(serialise(build_network(network, **options), network, {}))
        train(learning, learnt, work, start_from=read_header(initial))
        train(settling, path, work, start_from=read_header(learnt))
    return path


def main(work: Path, networks: list[str]) -> None:
    work.mkdir(parents=True, exist_ok=True)
    field, mask, magnitude = challenge("field"), challenge("mask") > 0, challenge("magnitude")
    cosmos, scored = challenge("cosmos_half"), challenge("scored_mask") > 0
    real_grid = api.Grid(mask.shape, (1.0625, 1.0625, 1.0714))
    truth, brain = real_brain()
    grid = api.Grid(brain.shape)
    clean = api.forward_field(truth, grid) + np.random.default_rng(0).normal(0, 0.001, brain.shape)
    slab = brain & (np.abs(np.arange(brain.shape[2]) - np.argwhere(truth > 0.12)[:, 2].mean()) < 16)
    row("network", "variant", "real NRMSE", "clean NRMSE", "contrast in 32 mm")
    for network in networks or VARIANTS:
        for changed, start in (({}, 0), ({}, 1), *((variant, 0) for variant in VARIANTS[network])):
            weights = trained(network, changed, start, work)
            real = api.invert(field, mask, real_grid, network, magnitude=magnitude, weights=weights).chi
            whole, cut = (api.invert(clean, own, grid, network, weights=weights).chi for own in (brain, slab))
            kept = contrast(cut, truth, slab) / contrast(truth, truth, slab)
            variant = ", ".join(f"`{key}={value}`".lower() for key, value in changed.items()) or "full"
            row(f"`{network}`", variant, nrmse(real, cosmos, scored), nrmse(whole, truth, brain), f"{kept:.2f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
