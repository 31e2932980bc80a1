"""How much of a known change comes back, against how far a value moves when only the scan changes.

    python benchmarks/changes.py SCRATCH_DIR [--methods NAME ...] [--heads NAME ...] [--background NAME]

`--ship` measures the default in every region of every atlas instead, for the group report.
"""

from argparse import ArgumentParser
from collections.abc import Callable
from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
from harness import row
from scans import HEADS, Head, Scanned, Variant
from scipy import ndimage

from qsmprep.anatomy.atlases import indices_of, region_names
from qsmprep.dataset.tables import write_table
from qsmprep.group.recovery import TABLE
from qsmprep.methods import DEFAULT_INVERSION
from qsmprep.networks.weightfile import shipped_weights
from qsmprep.physics.morphology import smooth_inside

REGIONS = {
    "putamen": ("CIT168", "putamen", 0.03),
    "caudate": ("CIT168", "caudate", -0.02),
    "nigra": ("CIT168", "substantia_nigra", 0.03),
    "thalamus": ("AAL", "thalamus", 0.015),
    "hippocampus": ("AAL", "hippocampus", -0.015),
    "precentral": ("AAL", "precentral", 0.01),
}
NUCLEI = ("caudate", "putamen", "pallidum", "substantia_nigra", "red_nucleus")
RELEASED_WEIGHTS = ["3310f2f1ef1f"]
_NOT_CORTEX = ("caudate", "putamen", "pallidum", "thalamus", "cerebel", "vermis")
_SMALLEST_CORTEX_MM3 = 2000
Invert = Callable[[Scanned], np.ndarray]


def region_changes(head: Head) -> dict[str, tuple[np.ndarray, float]]:
    changes, free = {}, head.brain.copy()
    for name, (atlas, region, ppm) in REGIONS.items():
        changes[name] = np.isin(head.labels[atlas], indices_of(region_names(atlas), region)) & free, ppm
        free &= ~changes[name][0]
    return changes


def planted(changes: dict) -> np.ndarray:
    return sum(np.float32(ppm) * region for region, ppm in changes.values())


def shares(before: np.ndarray, after: np.ndarray, changes: dict) -> list[float]:
    """Of the change in each region's mean that a perfect map, referenced to the whole brain, would show."""
    valid = (before != 0) & (after != 0)
    found, true = (volume - volume[valid].mean() for volume in (after - before, planted(changes)))
    return [
        found[r & valid].mean() / true[r & valid].mean() if (r & valid).any() else np.nan for r, _ in changes.values()
    ]


def nuclei_and_cortex(head: Head) -> tuple[np.ndarray, np.ndarray]:
    """Five nuclei on each side, numbered from 1 with the left first, and AAL's cortical regions."""
    numbers, names = np.zeros(head.labels["CIT168"].max() + 1, int), region_names("CIT168")
    for position, nucleus in enumerate(NUCLEI):
        for index in indices_of(names, nucleus):
            numbers[index] = 2 * position + 1 + names[index].endswith("_R")
    deep = [index for index, name in region_names("AAL").items() if name.lower().startswith(_NOT_CORTEX)]
    return numbers[head.labels["CIT168"]], head.labels["AAL"] * ~np.isin(head.labels["AAL"], deep)


def regional_means(maps: list[np.ndarray], labels: np.ndarray, fewest_voxels: float = 1) -> np.ndarray:
    """For each map, over the voxels that all have in common and against their mean."""
    valid = np.all([chi != 0 for chi in maps], axis=0)
    sizes = np.bincount(labels[valid])[1:]
    sums = np.array([np.bincount(labels[valid], chi[valid] - chi[valid].mean())[1:] for chi in maps])
    return sums[:, sizes >= fewest_voxels] / sizes[sizes >= fewest_voxels]


def nuisances(head: Head) -> dict[str, tuple[Variant, Variant]]:
    """Pairs of scans of one brain."""
    halves = Variant("odd", echoes=slice(0, None, 2)), Variant("even", echoes=slice(1, None, 2))
    return ({"odd, even": halves} if head.echo_count > 3 else {}) | {
        "noise": (Variant(), Variant("noisier", noisier=True)),
        "cut off": (Variant(), Variant("cut", cut=True)),
        "tighter": (Variant(), Variant("tighter", tighter=True)),
    }


def protocols(head: Head, nuclei: np.ndarray) -> list[Variant]:
    height = float((head.affine @ (*ndimage.center_of_mass(np.isin(nuclei, (5, 6))), 1))[2])
    echoes = {"half": slice(0, None, 2), "first four": slice(4), "one echo": slice(4, 5)} if head.echo_count > 4 else {}
    return [*(Variant(name, echoes=part) for name, part in echoes.items()), Variant("48 mm", slab_mm=(48, height))]


def measured(head: Head, invert: Invert) -> dict[str, str]:
    changes, (nuclei, cortex), maps = region_changes(head), nuclei_and_cortex(head), {}

    def of(variant: Variant) -> np.ndarray:
        if variant.name not in maps:
            maps[variant.name] = invert(head.scanned(variant))
        return maps[variant.name]

    plain = of(Variant())
    recovered = shares(plain, of(Variant("planted", partial(planted, changes))), changes)
    cells, errors = {name: f"{share:.2f}" for name, share in zip(REGIONS, recovered, strict=True)}, []
    for name, pair in nuisances(head).items():
        kinds = ((nuclei, 1), (cortex, _SMALLEST_CORTEX_MM3 / head.grid.voxel_volume))
        moves = [np.diff(regional_means(list(map(of, pair)), *kind), axis=0) for kind in kinds]
        errors.append([1000 * np.sqrt(np.mean(move**2)) for move in moves])
        cells[name] = "{:.1f} / {:.1f}".format(*errors[-1])
    error = np.sqrt(np.mean(np.square(errors), axis=0))
    cells["recovery / error"] = f"{np.mean(recovered[:3]) / error[0]:.2f} / {recovered[-1] / error[1]:.2f}"
    cells["shading"] = f"{1000 * smooth_inside(plain, plain != 0, head.grid, 10)[plain != 0].std():.1f}"
    for variant in protocols(head, nuclei):
        whole, fewer = regional_means([plain, of(variant)], (nuclei + 1) // 2)
        cells[variant.name] = f"{np.abs(fewer / whole - 1).max():.0%}"
    return cells


def batches(labels: np.ndarray) -> list[list[int]]:
    """Regions that do not touch one another are changed together."""
    touching = nx.Graph()
    touching.add_nodes_from(np.unique(labels)[1:].tolist())
    for axis in range(3):
        pairs = np.unique(labels.astype(np.int64) * 1000 + np.roll(labels, 3, axis))
        touching.add_edges_from((a, b) for a, b in zip(*np.divmod(pairs, 1000), strict=True) if a and b and a != b)
    colours = nx.greedy_color(touching, "saturation_largest_first")
    return [[int(index) for index, own in colours.items() if own == colour] for colour in set(colours.values())]


def ship(head: Head) -> None:
    rows, before = [], head.scanned(Variant()).map(DEFAULT_INVERSION)
    for atlas, labels in head.labels.items():
        for number, batch in enumerate(batches(labels)):
            changes = {index: ((labels == index) & head.brain, 0.02 * (-1) ** n) for n, index in enumerate(batch)}
            after = head.scanned(Variant(f"{atlas}-{number}", partial(planted, changes))).map(DEFAULT_INVERSION)
            rows += [
                {"atlas": atlas, "index": index, "name": region_names(atlas)[index], "recovery": round(float(share), 2)}
                for index, share in zip(batch, shares(before, after, changes), strict=True)
            ]
    weights = shipped_weights(DEFAULT_INVERSION).sha256[:12]
    rows = [{**entry, "weights": weights} for entry in sorted(rows, key=lambda r: (r["atlas"], r["index"]))]
    # Results that were stored with a release's weights keep their figures.
    released = pd.read_csv(TABLE, sep="\t", dtype=str, keep_default_na=False).query("weights in @RELEASED_WEIGHTS")
    write_table(TABLE, [*rows, *released.to_dict("records")])


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--methods", nargs="+", default=[DEFAULT_INVERSION, "tv", "rts", "ilsqr", "medi", "tkd"])
    parser.add_argument("--heads", nargs="+", choices=HEADS, default=["challenge", "Philips", "simulated"])
    parser.add_argument("--background", default="vsharp")
    parser.add_argument("--ship", action="store_true")
    arguments = parser.parse_args()
    arguments.scratch.mkdir(parents=True, exist_ok=True)
    for name in ["challenge"] if arguments.ship else arguments.heads:
        head = HEADS[name](name, arguments.scratch, arguments.background)
        if arguments.ship:
            return ship(head)
        for method in arguments.methods:
            cells = measured(head, partial(Scanned.map, method=method))
            if method == arguments.methods[0]:
                row(name, *cells)
            row(f"`{Path(method).stem}`", *cells.values())
    return None


if __name__ == "__main__":
    main()
