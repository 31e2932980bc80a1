"""Random patches of prepared examples."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from qsmprep.networks.base import Batch, Features, Network, as_tensor
from qsmprep.networks.geometry import in_training_geometry
from qsmprep.physics.grid import Array, Box, Grid, bounding_box
from qsmprep.simulation.examples import Example

_CENTRES = 500


@dataclass(frozen=True)
class PreparedExample:
    """Cropped to the mask and in half precision, so that hundreds fit in memory."""

    features: Features
    target: Array
    centres: Array


def prepare(network: Network, example: Example) -> PreparedExample:
    problem, there, _ = in_training_geometry(example.problem, network.multiple, network.needs_axial_millimetre)
    features = network.features(problem)
    box = bounding_box(features.mask)
    mask, target = features.mask[box], network.target(there(example.chi), features)[(..., *box)]
    # Half of the patches go where the signal is: nuclei, veins and lesions are a small part of a brain.
    energy = np.minimum(network.energy(target, features.channels[(..., *box)])[mask], 400).astype(float) + 1e-9
    chances = 0.5 / energy.size + 0.5 * energy / energy.sum()
    chosen = np.random.default_rng(0).choice(np.flatnonzero(mask), _CENTRES, p=chances)
    compact = replace(features, channels=features.channels[(..., *box)].astype(np.float16), mask=mask.copy())
    return PreparedExample(compact, target.astype(np.float16), np.column_stack(np.unravel_index(chosen, mask.shape)))


def _patch(example: PreparedExample, size: int, mirror: bool, rng: np.random.Generator) -> tuple[Features, Array]:
    features, shape = example.features, np.array(example.features.mask.shape)
    start = rng.choice(example.centres) - size // 2 + rng.integers(-size // 4, size // 4 + 1, 3)
    room = shape - size
    start = np.clip(start, np.minimum(room + 2, -2), np.maximum(room + 2, -2))
    source: Box = tuple(slice(max(s, 0), min(s + size, n)) for s, n in zip(start, shape, strict=True))
    inner: Box = tuple(slice(span.start - s, span.stop - s) for span, s in zip(source, start, strict=True))
    signs = rng.choice([-1, 1], 3) if mirror else np.ones(3, int)
    order = [1, 0, 2] if mirror and rng.random() < 0.5 else [0, 1, 2]

    def cut(volumes: Array) -> Array:
        patch = np.zeros((len(volumes), size, size, size), volumes.dtype)
        patch[(..., *inner)] = volumes[(..., *source)]
        return patch[:, :: signs[0], :: signs[1], :: signs[2]].transpose(0, *(axis + 1 for axis in order))

    old = features.grid
    grid = Grid((size,) * 3, tuple(np.array(old.voxel_size)[order]), tuple((signs * old.b0)[order]))
    patch = replace(features, channels=cut(features.channels), mask=cut(features.mask[None])[0], grid=grid)
    return patch, cut(example.target)


def draw_batch(
    network: Network,
    examples: list[PreparedExample],
    count: int,
    size: int,
    rng: np.random.Generator,
    device: torch.device,
) -> tuple[Batch, Tensor]:
    chosen = rng.integers(len(examples), size=count)
    patches = [_patch(examples[index], size, network.can_be_mirrored, rng) for index in chosen]
    return Batch.of([p[0] for p in patches], device), as_tensor([p[1] for p in patches], device)
