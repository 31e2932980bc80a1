"""Steps that write to the output folder."""

from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from qsmprep import __version__
from qsmprep.anatomy.datafiles import TEMPLATE_SPACE, template_grid
from qsmprep.anatomy.regions import regional_values
from qsmprep.anatomy.volume import Volume
from qsmprep.anatomy.warp import pull_masked
from qsmprep.dataset.acquisition import Acquisition
from qsmprep.dataset.atlas_files import save_labels
from qsmprep.dataset.atomic import write_json
from qsmprep.dataset.derivatives import FORMAT_VERSION, FROM_TEMPLATE, TO_TEMPLATE, ScanOutputs, ScanRecord
from qsmprep.dataset.images import plain_image, save_image
from qsmprep.dataset.tables import write_table
from qsmprep.dataset.transforms import save_warp
from qsmprep.interfaces.anatomy import labels_in, reference_offset, registration_in
from qsmprep.interfaces.bundle import Bundle, Product


def _save(product: Product, path: Path, image: nib.Nifti1Image, sidecar: dict[str, Any]) -> None:
    sidecar_path = path.with_name(path.name.replace(".nii.gz", ".json"))
    write_json(sidecar_path, sidecar)
    save_image(path, image)
    product.outputs += [path, sidecar_path]


def _sources(acquisition: Acquisition, bids_dir: Path) -> dict[str, list[str]]:
    return {"Sources": [f"bids:raw:{path.relative_to(bids_dir).as_posix()}" for path in acquisition.files]}


def acquisition_facts(acquisition: Acquisition) -> dict[str, Any]:
    grid = acquisition.geometry.grid
    return {
        "EchoTimes": list(acquisition.echo_times),
        "MagneticFieldStrength": round(acquisition.tesla, 4),
        "ImagingFrequency": acquisition.frequency_mhz,
        "Coils": len(acquisition.coils),
        "VoxelSizeMm": [round(size, 3) for size in grid.voxel_size],
        "TiltDegrees": round(grid.tilt, 1),
        "PhaseScaling": ", ".join(dict.fromkeys(scale.name for _, scale in acquisition.scales)) or "real and imaginary",
    }


def export_fields(
    mask: Bundle, total: Bundle, local: Bundle, acquisition: Acquisition, outputs: ScanOutputs, bids_dir: Path
) -> Product:
    sources, sign = _sources(acquisition, bids_dir), 1 if local.facts["PhaseSign"] == "positive" else -1
    masked = {"SkullStripped": True, **sources}
    volumes = {
        "desc-brain_mask": (mask["brain"], {"Type": "Brain", **sources, **mask.facts}),
        "desc-qsm_mask": (
            local["valid"],
            {"Type": "ROI", "Description": "Where the susceptibility map is valid.", **sources},
        ),
        "desc-total_fieldmap": (sign * total["field"], {"Units": "ppm", **masked, **total.facts}),
        "desc-local_fieldmap": (local["field"], {"Units": "ppm", **masked, **local.facts}),
        "desc-noise_fieldmap": (
            total["noise"] * total["reliable"],
            {"Units": "ppm", "Description": "The field's standard error.", **masked},
        ),
        "R2starmap": (total.get("r2star"), {"Units": "1/s", **masked}),
    }
    product = Product()
    for name, (volume, sidecar) in volumes.items():
        if volume is not None:
            _save(product, outputs.anat(f"{name}.nii.gz"), acquisition.geometry.image(volume), sidecar)
    return product


def export_anatomy(registered: Bundle, labels: Bundle, acquisition: Acquisition, outputs: ScanOutputs) -> Product:
    product = Product()
    if registration := registration_in(registered):
        # Resampling an image takes the opposite map of positions.
        for name, warp in ((TO_TEMPLATE, registration.to_native), (FROM_TEMPLATE, registration.to_template)):
            save_warp(outputs.anat(name), warp)
            product.outputs.append(outputs.anat(name))
    for atlas, native in labels_in(labels).items():
        image, sidecar = (outputs.anat(f"seg-{atlas}_dseg{extension}") for extension in (".nii.gz", ".json"))
        write_json(sidecar, registered.facts)
        product.outputs += [image, sidecar, save_labels(image, native, acquisition.geometry)]
    return product


def _space_entities(space: str) -> tuple[str, int]:
    resolution = space.partition(":res-")[2]
    return f"space-{TEMPLATE_SPACE}" + (f"_res-{resolution}" if resolution else ""), int(resolution or 1)


def export_map(
    result: Bundle,
    total: Bundle,
    acquisition: Acquisition,
    outputs: ScanOutputs,
    bids_dir: Path,
    reference: str,
    spaces: tuple[str, ...],
    erosion_mm: float,
    least_coverage: float,
    notes: list[str],
    registered: Bundle | None = None,
    labels: Bundle | None = None,
    **history: Bundle,
) -> Product:
    """One method's referenced map, in every space, and its regional values. `history` is the steps that led to it."""
    geometry, valid, method = acquisition.geometry, result["valid"], result.facts["Inversion"]
    offset = reference_offset(result["chi"], valid, reference, labels, least_coverage)
    chi = np.where(valid, result["chi"] - np.float32(offset), np.float32(0))
    steps = [step for step in (*history.values(), total, result, registered) if step]
    sidecar = {
        "Units": "ppm",
        "SkullStripped": True,
        **_sources(acquisition, bids_dir),
        **acquisition_facts(acquisition),
    }
    sidecar.update({key: value for step in steps for key, value in step.facts.items()})
    sidecar.update(Reference=reference, ReferenceOffsetPpm=offset, RegionErosionMm=erosion_mm)
    sidecar["Warnings"] = [*notes, *(warning for step in steps for warning in step.warnings)]
    sidecar.update(QsmprepVersion=__version__, QsmprepFormatVersion=FORMAT_VERSION)
    product = Product({"chi": chi}, {**result.facts, "Reference": reference, "ReferenceOffsetPpm": offset})
    zero = {"brain": "the whole valid mask", "csf": "the lateral ventricles"}.get(reference, reference)
    product.methods.append(
        "No reference was subtracted." if reference == "none" else f"Values are in ppm relative to the mean of {zero}."
    )

    for atlas, native in labels_in(labels).items():
        rows = regional_values(native, chi, valid, geometry.grid, total.get("r2star"), erosion_mm, least_coverage)
        write_table(outputs.stats(atlas, method), rows)
        product.outputs.append(outputs.stats(atlas, method))
    if registration := registration_in(registered):
        for entities, millimetres in map(_space_entities, spaces):
            shape, affine = template_grid(millimetres)
            moved, _ = pull_masked(Volume(chi, geometry.affine), valid, registration.to_native, shape, affine)
            path = outputs.chimap(method, space=entities)
            _save(
                product,
                path,
                plain_image(moved, affine, "mni"),
                {**sidecar, "Resolution": f"{millimetres} mm isotropic"},
            )
    _save(product, outputs.chimap(method), geometry.image(chi), sidecar)
    return product


def finish(
    acquisition: Acquisition,
    outputs: ScanOutputs,
    fingerprint: str,
    notes: list[str],
    order: list[str],
    **steps: Bundle,
) -> Product:
    """The record that marks the scan as done. `order` is that of the methods paragraph."""
    record = ScanRecord(
        acquisition.name, fingerprint, facts={**acquisition_facts(acquisition), "Maps": {}}, warnings=list(notes)
    )
    for name in order:
        step = steps[name]
        if name.startswith("map_"):
            record.facts["Maps"][step.facts["Inversion"]] = step.facts
        elif name != "labels" and "Inversion" not in step.facts:
            record.facts.update(step.facts)
        record.warnings += [text for text in dict.fromkeys(step.warnings) if text not in record.warnings]
        record.methods += [text for text in dict.fromkeys(step.methods) if text not in record.methods]
        record.outputs.update(
            {path.relative_to(outputs.out_dir).as_posix(): path.stat().st_size for path in step.outputs}
        )
        record.figures += step.figures
    record.save(outputs.out_dir)
    return Product()
