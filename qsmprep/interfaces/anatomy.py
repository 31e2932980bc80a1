"""Steps that bring the template and its atlases to a scan."""

from pathlib import Path

import numpy as np

from qsmprep.anatomy.atlases import Atlas, indices_of
from qsmprep.anatomy.regions import NativeLabels, eroded, to_native
from qsmprep.anatomy.registration import DOUBTFUL_SCORE, FAILED_SCORE, Registration, register_to_template
from qsmprep.anatomy.rigid import align_t1w
from qsmprep.anatomy.template import ventricle_mask
from qsmprep.anatomy.volume import Volume
from qsmprep.anatomy.warp import Warp
from qsmprep.dataset.atlas_files import load_atlas
from qsmprep.dataset.images import Geometry, load_volume
from qsmprep.errors import DataError
from qsmprep.interfaces.bundle import Bundle, Product
from qsmprep.masking.intensity import is_human_sized
from qsmprep.methods import ATLAS_SOURCES
from qsmprep.physics.grid import Array

_FEWEST_REFERENCE_VOXELS = 10


def registration_in(bundle: Bundle | None) -> Registration | None:
    if bundle is None or bundle.get("to_native") is None:
        return None
    warps = (Warp(bundle[name], bundle[f"{name}_affine"]) for name in ("to_template", "to_native"))
    return Registration(next(warps), next(warps), bundle.facts["RegistrationScore"])


def labels_in(bundle: Bundle | None) -> dict[str, NativeLabels]:
    """By atlas name; empty where the scan could not be registered."""
    atlases = bundle.facts.get("atlases", {}) if bundle else {}
    return {
        name: NativeLabels(bundle[f"labels_{name}"], {i: n for i, n, _ in rows}, {i: share for i, _, share in rows})
        for name, rows in atlases.items()
        if bundle
    }


def register(local: Bundle, mask: Bundle, geometry: Geometry, t1w: Path | None, seed: int) -> Product:
    """On a rough map that no choice of inversion changes, so that all methods are measured in the same regions."""
    valid, product = local["valid"], Product()
    if not is_human_sized(valid, geometry.grid):
        return Product(
            warnings=["This is not the size of a human brain, so it was not registered and has no regional values."]
        )
    chi, magnitude, anatomy = (
        Volume(local["rough"], geometry.affine),
        Volume(mask["magnitude"], geometry.affine),
        None,
    )
    if t1w:
        try:
            image = load_volume(t1w)[0]
            anatomy = Volume(image.data, np.linalg.inv(align_t1w(magnitude, mask["brain"], image, seed)) @ image.affine)
        except DataError as error:
            product.warnings.append(f"{t1w.name} was not used for registration: {str(error).rstrip('.')}.")
    registration = register_to_template(chi, valid, magnitude, anatomy, seed)
    product.facts = {"RegistrationScore": registration.score, "RegistrationT1w": t1w.name if t1w and anatomy else None}
    if registration.score < FAILED_SCORE:
        product.warnings.append(
            f"Registration to the template failed (score {registration.score:.2f}), so there are no regional values."
        )
        return product
    if registration.score < DOUBTFUL_SCORE:
        product.warnings.append(f"The registration score is low ({registration.score:.2f}): check the region outlines.")
    for name in ("to_template", "to_native"):
        warp = getattr(registration, name)
        product.arrays.update({name: warp.displacement, f"{name}_affine": warp.affine})
    product.methods.append(
        f"The scan was registered to MNI152NLin2009cAsym with ANTs' SyN (Avants 2008), using the "
        f"{'T1-weighted image' if anatomy else 'magnitude'} and the susceptibility contrast."
    )
    return product


def _reference_region(native: NativeLabels, name: str, geometry: Geometry) -> tuple[Array, float]:
    indices = list(native.regions) if name == "csf" else indices_of(native.regions, name)
    region = np.isin(native.labels, indices)
    if name == "csf":
        # The ventricles' walls border the caudate and the veins.
        core = eroded(region, geometry.grid, min(geometry.grid.voxel_size))
        region = core if core.sum() >= 3 * _FEWEST_REFERENCE_VOXELS else region
    return region, float(np.mean([native.in_view[index] for index in indices]))


def label(
    registered: Bundle,
    mask: Bundle,
    geometry: Geometry,
    atlases: list[str | Path],
    reference: str,
    reference_atlas: str | Path | None,
    files: list[Path],
) -> Product:
    """`files` are the users' lookup tables, named so that a change to one is noticed."""
    if (registration := registration_in(registered)) is None:
        return Product()
    loaded = [load_atlas(choice) for choice in atlases]
    if reference == "csf":
        ventricles = ventricle_mask()
        loaded.append(Atlas("csf", ventricles.like(ventricles.data.astype(np.int32)), {1: "csf"}))
    elif reference_atlas:
        loaded.append(load_atlas(reference_atlas))
    natives = to_native(loaded, registration, Volume(mask["brain"], geometry.affine))
    product = Product(facts={"atlases": {}})
    for atlas, native in zip(loaded[: len(atlases)], natives, strict=False):
        product.arrays[f"labels_{atlas.name}"] = native.labels
        product.facts["atlases"][atlas.name] = [(i, name, native.in_view[i]) for i, name in native.regions.items()]
    if len(loaded) > len(atlases):
        product.arrays["reference"], product.facts["reference_in_view"] = _reference_region(
            natives[-1], reference, geometry
        )
    if atlases:
        names = [f"{a} ({ATLAS_SOURCES[a]})" if isinstance(a, str) else a.name for a in atlases]
        product.methods.append(
            f"Regions of {' and '.join(names)} were brought to the acquired grid and measured there."
        )
    return product


def reference_offset(chi: Array, valid: Array, reference: str, labels: Bundle | None, least_coverage: float) -> float:
    """The value in ppm that is subtracted from the map."""
    if reference in ("brain", "none"):
        return float(chi[valid].mean(dtype=float)) if reference == "brain" else 0.0
    region = labels.get("reference") if labels else None
    if labels is None or region is None:
        raise DataError(
            f"--reference {reference} needs a registration, which this scan has not got; use --reference brain"
        )
    measured = region & valid
    coverage = labels.facts["reference_in_view"] * measured.sum() / max(region.sum(), 1)
    # Fluid reads the same everywhere, so any fair part of the ventricles will do.
    if measured.sum() < _FEWEST_REFERENCE_VOXELS or (reference != "csf" and coverage < least_coverage):
        raise DataError(
            f"the map covers too little of the reference region {reference} ({coverage:.0%}); "
            "choose another --reference"
        )
    return float(chi[measured].mean(dtype=float))
