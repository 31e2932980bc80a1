"""Steps from the raw files to the local field."""

from functools import partial
from pathlib import Path

import numpy as np

from qsmprep.anatomy.volume import Volume
from qsmprep.background import remove_background
from qsmprep.background.polynomial import without_polynomial
from qsmprep.background.ringing import ringing_axes
from qsmprep.dataset.acquisition import Acquisition
from qsmprep.dataset.images import Geometry, load_mask
from qsmprep.dataset.signal import SignalReader
from qsmprep.errors import DataError
from qsmprep.interfaces import fsl
from qsmprep.interfaces.bundle import Bundle, Product
from qsmprep.masking.bet import bet
from qsmprep.masking.intensity import is_human_sized, root_sum_of_squares, threshold_mask
from qsmprep.masking.quality import reliable_mask
from qsmprep.masking.slab import slab, slab_thickness
from qsmprep.methods import BACKGROUND, UNWRAPPING
from qsmprep.phase.average import average_local_fields
from qsmprep.phase.bipolar import bipolar_ramp
from qsmprep.phase.coils import combine_coils
from qsmprep.phase.fieldmap import fit_field, fit_r2star
from qsmprep.phase.sign import paramagnetic_sign
from qsmprep.physics.grid import Array, Grid, Window
from qsmprep.physics.problem import Problem
from qsmprep.physics.wiener import rough_map

_THIN_SLAB_MM = 100
_PLAUSIBLE_BRAIN_ML = (700, 2100)
_LEAST_RELIABLE_SHARE = 0.75
_NOISY_PPM = 0.01


def _signal(reader: SignalReader, magnitude: Array, phase: Array, *methods: str) -> Product:
    return Product({"magnitude": magnitude, "phase": phase}, warnings=reader.notes, methods=list(methods))


def read(acquisition: Acquisition) -> Product:
    reader = SignalReader(acquisition)
    return _signal(reader, *reader.coil())


def combine(acquisition: Acquisition) -> Product:
    reader = SignalReader(acquisition)
    echoes = combine_coils(reader.complex_coils, acquisition.echo_times, acquisition.geometry.grid)
    way = "MCPC-3D-S (Eckstein 2018)" if len(echoes) > 1 else "a virtual reference coil (Parker 2014)"
    return _signal(
        reader, np.abs(echoes), np.angle(echoes), f"The {len(acquisition.coils)} coils were combined with {way}."
    )


def find_brain(signal: Bundle, geometry: Geometry, method: str, fraction: float, supplied: Path | None) -> Product:
    grid, magnitude = geometry.grid, root_sum_of_squares(signal["magnitude"])
    if supplied:
        brain, method, how = load_mask(supplied, geometry), "supplied", "supplied by the user"
    elif method == "threshold":
        brain, how = threshold_mask(magnitude, grid), "made by thresholding the bias-corrected magnitude"
    elif method == "fsl-bet":
        brain, how = (fsl.bet(magnitude, geometry, fraction), f"made by FSL's BET (Smith 2002) with f = {fraction:g}")
    else:
        brain = bet(magnitude, grid, fraction)
        how = f"made by qsmprep's implementation of BET (Smith 2002) with f = {fraction:g}"
    if not (magnitude[brain] > 0).any():
        raise DataError("there is no signal inside the brain mask; check the mask")
    millilitres = float(brain.sum() * grid.voxel_volume / 1000)
    facts = {"MaskMethod": method, "BrainVolumeMl": millilitres}
    product = Product({"brain": brain, "magnitude": magnitude}, facts, methods=[f"The brain mask was {how}."])
    whole = is_human_sized(brain, grid) and slab_thickness(brain, grid) is None
    if whole and not _PLAUSIBLE_BRAIN_ML[0] < millilitres < _PLAUSIBLE_BRAIN_ML[1]:
        product.warnings.append(
            f"The brain mask holds {millilitres:.0f} mL, unusual for an adult: look at its outline."
        )
    return product


def _aligned_phase(phase: Array, ramp: Array | None) -> Array:
    if ramp is not None:
        phase = phase.copy()
        phase[1::2] += ramp
    return phase


def total_field(
    signal: Bundle, mask: Bundle, acquisition: Acquisition, unwrap: str, cut: Bundle | None = None
) -> Product:
    brain = mask["brain"] if cut is None else mask["brain"] & cut["slab"]
    if not brain.any():
        raise DataError("the slab misses the brain; check --coverage-center")
    window = Window.around(brain, acquisition.geometry.grid, margin_mm=0)
    if min(window.outer.shape) < 3:
        raise DataError("background removal needs at least three slices; acquire a thicker volume")
    grid, inside, times = window.grid, window.cut(brain), acquisition.echo_times
    magnitude, phase = window.cut(signal["magnitude"]), window.cut(signal["phase"])
    ramp = bipolar_ramp(magnitude, phase, times, inside, grid)
    fit = fit_field(magnitude, _aligned_phase(phase, ramp), times, acquisition.frequency_mhz, inside, grid, unwrap)
    cycle_ppm = 1 / (acquisition.frequency_mhz * times[0]) if len(times) == 1 else np.inf
    reliable = reliable_mask(inside, fit.field, fit.noise, grid, cycle_ppm)
    arrays = {"field": fit.field * reliable, "noise": fit.noise, "offset": fit.offset, "reliable": reliable}
    noise = float(np.median(fit.noise[reliable]))
    product = Product(
        facts={
            "Unwrapping": unwrap,
            "BipolarCorrection": ramp is not None,
            "FitResidualRad": fit.residual,
            "FieldNoisePpm": noise,
        }
    )
    product.methods.append(
        f"Phase was unwrapped by {UNWRAPPING[unwrap].description}, "
        "and surface voxels with unreliable phase, or beside bone or air, were left out."
    )
    if ramp is not None:
        arrays["ramp"] = ramp * inside
        product.warnings.append("A phase ramp between odd and even echoes (bipolar readout) was found and removed.")
    if len(times) > 1:
        arrays["r2star"] = fit_r2star(magnitude, times, inside)
        product.methods.append("R2* was fitted to the logarithm of the magnitude.")
    else:
        product.warnings.append(
            "With a single echo there is no R2* map, and part of the coils' phase offset shades the map."
        )
    if (share := reliable.sum() / inside.sum()) < _LEAST_RELIABLE_SHARE:
        product.warnings.append(f"Only {share:.0%} of the brain mask has reliable phase: look for motion or metal.")
    if noise > _NOISY_PPM:
        product.warnings.append(
            f"The field's noise, {noise:.3f} ppm, is as large as the tissue's own field: expect a noisy or flat map."
        )
    product.arrays = {name: window.paste(array) for name, array in arrays.items()}
    return product


def local_problem(local: Bundle, mask: Bundle, total: Bundle, grid: Grid) -> Problem:
    return Problem(local["field"], local["valid"], grid, mask["magnitude"], total["noise"])


def _signed(problem: Problem, requested: str, product: Product) -> tuple[int, Array]:
    """The factor that makes iron positive, and a rough susceptibility map with it applied."""
    rough = rough_map(problem)
    cut, window = problem.windowed(margin_voxels=0)
    evidence = paramagnetic_sign(cut, window.cut(rough))
    sign = {"auto": evidence or 1, "positive": 1, "negative": -1}[requested]
    source = "--phase-sign" if requested != "auto" else "data" if evidence else "default (the data did not tell)"
    product.facts.update(PhaseSign="positive" if sign > 0 else "negative", PhaseSignSource=source)
    if requested == "auto" and evidence < 0:
        product.warnings.append("The phase sign was flipped, because veins and deep nuclei came out diamagnetic.")
    elif requested == "auto" and not evidence:
        product.warnings.append(
            "The data did not tell the phase sign, so it was kept: check that iron is bright, or set --phase-sign."
        )
    elif evidence == -sign:
        product.warnings.append(
            f"With --phase-sign {requested}, veins and deep nuclei are diamagnetic: the sign is probably wrong."
        )
    return sign, sign * rough


def local_field(
    signal: Bundle,
    mask: Bundle,
    total: Bundle,
    acquisition: Acquisition,
    unwrap: str,
    combination: str,
    background: str,
    phase_sign: str,
    cut: Bundle | None = None,
) -> Product:
    grid, reliable, noise = acquisition.geometry.grid, total["reliable"], total["noise"]
    product = Product(facts={"EchoCombination": combination, "BackgroundRemoval": background})
    removal = BACKGROUND[background].description
    ringing = ringing_axes(total["field"], reliable)
    remove = partial(remove_background, mask=reliable, grid=grid, method=background, noise=noise, ringing=ringing)
    product.facts["RingingAxes"] = ["xyz"[axis] for axis in ringing]
    if ringing:
        product.methods.append("Voxel-to-voxel ringing in the field was filtered out.")
    if combination == "average":
        phase = _aligned_phase(signal["phase"], total.get("ramp")) - total["offset"]
        times, frequency = acquisition.echo_times, acquisition.frequency_mhz
        field, valid = average_local_fields(
            signal["magnitude"], phase, times, frequency, reliable, grid, unwrap, total["field"], remove
        )
        product.methods.append(
            f"Each echo, less the phase offset, was divided by 2πγ·TE·B0 and cleared of background by {removal}; "
            "the echoes were then averaged with inverse-variance weights."
        )
    else:
        field, valid = remove(total["field"])
        if len(acquisition.echo_times) > 1:
            product.methods.append(
                "The field was fitted to phase against echo time, with a smooth offset and magnitude weights."
            )
        product.methods.append(f"The background field was removed by {removal}.")
    if len(acquisition.echo_times) == 1:
        field = without_polynomial(field, valid)
        product.methods.append("A second-order polynomial was subtracted for the single echo's phase offset.")
    if cut is not None:
        valid = valid & cut["slab"]
        if not valid.any():
            raise DataError("the slab misses the brain; check --coverage-center")
    sign, rough = _signed(Problem(field * valid, valid, grid, noise=noise), phase_sign, product)
    product.arrays = {"field": sign * field * valid, "valid": valid, "rough": rough}
    thickness = slab_thickness(reliable if cut is None else reliable & cut["slab"], grid)
    if thickness is not None and thickness < _THIN_SLAB_MM and is_human_sized(valid, grid):
        product.facts["SlabThicknessMm"] = thickness
        product.warnings.append(
            f"The scan covers a slab of {thickness:.0f} mm. Classical inversions lose deep grey contrast below 100 mm, "
            "and hybrid below about 48 mm; values are referenced to the slab, not the whole brain."
        )
    return product


def choose_slab(
    mask: Bundle, geometry: Geometry, thickness: float, height: float | None, order: str, whole: Bundle | None = None
) -> Product:
    """`whole` is the uncut scan's local field, in which the pallidum is found when no height is given."""
    if height is not None:
        centre, where = (
            np.array([*Volume(mask["brain"], geometry.affine).centroid()[:2], height]),
            f"z = {height:g} mm",
        )
    else:
        from qsmprep.anatomy.registration import pallidum_position

        assert whole is not None
        if not is_human_sized(whole["valid"], geometry.grid):
            raise DataError("this is not a human brain, so it has no pallidum to centre on; give --coverage-center")
        centre, where = (pallidum_position(Volume(whole["rough"], geometry.affine), whole["valid"]), "the pallidum")
    when = "before" if order == "truncate-first" else "after"
    return Product(
        {"slab": slab(geometry.grid.shape, geometry.affine, centre, thickness)},
        {"CoverageMm": thickness, "TruncationOrder": order, "CoverageCenterMm": float(centre[2])},
        methods=[
            f"The data were cut to a {thickness:g} mm slab centred on {where}, {when} background removal (Zhu 2022)."
        ],
    )
