"""Steps from local fields to susceptibility."""

import hashlib
from pathlib import Path

import numpy as np

from qsmprep.anatomy.volume import Volume
from qsmprep.dataset.atomic import write_json
from qsmprep.dataset.derivatives import ScanOutputs
from qsmprep.dataset.images import Geometry, save_image
from qsmprep.dataset.transforms import load_flirt, save_flirt
from qsmprep.interfaces import fsl
from qsmprep.interfaces.bundle import Bundle, Product
from qsmprep.interfaces.fieldmaps import local_problem
from qsmprep.inversion import solve
from qsmprep.inversion.cosmos import carried, conditioning, cosmos
from qsmprep.methods import INVERSION
from qsmprep.networks.weightfile import read_header
from qsmprep.physics.problem import Problem

_HIGH_FIELD_RESIDUAL = 0.8
_TRAINED_TESLA = (1.4, 7.1)
_WEAK_CONDITIONING = 0.05
_POOR_ALIGNMENT = 0.8


def invert(
    local: Bundle,
    mask: Bundle,
    total: Bundle,
    geometry: Geometry,
    tesla: float,
    method: str,
    weights: Path | None,
    device: str = "cpu",
) -> Product:
    problem = local_problem(local, mask, total, geometry.grid)
    result = solve(problem, method, weights, device)
    facts = {"Inversion": method, "FieldResidual": result.field_residual}
    product = Product(
        {"chi": result.chi, "valid": problem.mask}, facts, [f"{method}: {text}" for text in result.warnings]
    )
    sentence = f"Susceptibility was computed by {INVERSION[method].description}"
    if weights:
        data = read_header(weights).recipe.get("data", "unknown data")
        facts.update(Weights=weights.name, WeightsSha256=hashlib.sha256(weights.read_bytes()).hexdigest())
        sentence += f", with weights trained by qsmprep on {'simulated heads' if data == 'simulator' else data}"
        if not _TRAINED_TESLA[0] <= tesla <= _TRAINED_TESLA[1]:
            product.warnings.append(
                f"{method}: {tesla:.2g} T is outside the trained range, 1.5 to 7 T: compare with tv."
            )
    product.methods.append(f"{sentence}.")
    if result.field_residual > _HIGH_FIELD_RESIDUAL:
        product.warnings.append(
            f"{method}: the map leaves {result.field_residual:.0%} of the field unexplained, "
            "so contrast is probably too low."
        )
    return product


def align(
    fixed: Bundle, moving: Bundle, reference: Geometry, geometry: Geometry, tool: str, supplied: Path | None, seed: int
) -> Product:
    """The rigid matrix from the reference orientation's positions to this one's."""
    from qsmprep.anatomy.rigid import align_orientations

    still, moved = Volume(fixed["magnitude"], reference.affine), Volume(moving["magnitude"], geometry.affine)
    if supplied:
        matrix, how = load_flirt(supplied, geometry, reference), "supplied FLIRT matrices"
    elif tool == "flirt":
        matrix = fsl.flirt(still.data * fixed["brain"], reference, moved.data * moving["brain"], geometry)
        how = "FLIRT (Jenkinson 2001)"
    else:
        matrix, how = align_orientations(still, fixed["brain"], moved, moving["brain"], seed), "ANTs"
    brain = moved.like(moving["brain"]).resampled(reference.grid.shape, matrix @ reference.affine).data
    overlap = float((brain & fixed["brain"]).sum() / max(min(brain.sum(), fixed["brain"].sum()), 1))
    product = Product({"matrix": matrix}, methods=[f"The orientations' magnitudes were registered rigidly with {how}."])
    if overlap < _POOR_ALIGNMENT:
        product.warnings.append(f"cosmos: after registration two orientations' brains overlap by only {overlap:.0%}.")
    return product


def _orientations(geometries: list[Geometry], bundles: dict[str, Bundle]) -> list[Problem]:
    problems = [
        local_problem(bundles[f"local{i}"], bundles[f"mask{i}"], bundles[f"total{i}"], g.grid)
        for i, g in enumerate(geometries)
    ]
    reference = Volume(problems[0].field, geometries[0].affine)
    others = (
        carried(problems[i], geometries[i].affine, bundles[f"align{i}"]["matrix"], reference)
        for i in range(1, len(problems))
    )
    return [problems[0], *others]


def solve_cosmos(scans: list[str], geometries: list[Geometry], solver: str, **bundles: Bundle) -> Product:
    """The bundles are each orientation's local, mask, total and (but for the first) align, with its number appended."""
    problems = _orientations(geometries, bundles)
    chi, valid = cosmos(problems, weighted=solver == "weighted")
    state = conditioning([problem.grid.b0 for problem in problems])
    rows = [
        {"Scan": s, "AngleDegrees": a, "B0Direction": p.grid.b0}
        for s, a, p in zip(scans, state.angles, problems, strict=True)
    ]
    facts = {
        "Inversion": "cosmos",
        "CosmosSolver": solver,
        "Orientations": rows,
        "ConditionNumber": state.condition_number,
        "WeakShareOfKSpace": state.weak_share,
    }
    product = Product({"chi": (chi - chi[valid].mean()) * valid, "valid": valid}, facts)
    for index, problem in enumerate(problems):
        product.arrays[f"field{index}"] = problem.field * valid
        if index:
            product.arrays[f"matrix{index}"] = bundles[f"align{index}"]["matrix"]
            product.warnings += bundles[f"align{index}"].warnings
            product.methods += bundles[f"align{index}"].methods
    way = "by weighted iteration" if solver == "weighted" else "in closed form"
    product.methods.append(f"The {len(scans)} orientations were combined by COSMOS (Liu 2009), {way}.")
    if state.weak_share > _WEAK_CONDITIONING:
        product.warnings.append(
            "cosmos: the orientations are close, "
            f"leaving {state.weak_share:.0%} of k-space weakly measured: expect streaks."
        )
    if len({bundles[f"local{i}"].facts["PhaseSign"] for i in range(len(scans))}) > 1:
        product.warnings.append("cosmos: the orientations were given different phase signs: set --phase-sign.")
    return product


def export_orientations(result: Bundle, outputs: list[ScanOutputs], geometries: list[Geometry]) -> Product:
    """Each orientation's matrix, and its field on the reference grid: with the COSMOS map, a training pair."""
    product = Product()
    for index, (scan, geometry, row) in enumerate(zip(outputs, geometries, result.facts["Orientations"], strict=True)):
        field, matrix = (
            scan.anat("space-cosmos_desc-local_fieldmap.nii.gz"),
            scan.anat("from-orig_to-cosmos_mode-image_xfm.mat"),
        )
        sidecar = scan.anat("space-cosmos_desc-local_fieldmap.json")
        save_image(field, geometries[0].image(result[f"field{index}"]))
        save_flirt(matrix, result[f"matrix{index}"] if index else np.eye(4), geometry, geometries[0])
        direction = geometries[0].affine[:3, :3] / geometries[0].grid.voxel_size @ row["B0Direction"]
        write_json(
            sidecar, {"Units": "ppm", "B0DirectionRAS": direction.tolist(), "Cosmos": outputs[0].chimap("cosmos").name}
        )
        product.outputs += [field, sidecar, matrix]
    return product
