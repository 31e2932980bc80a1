"""A scan's pictures for its report."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from qsmprep.anatomy.datafiles import trimmed_t1
from qsmprep.anatomy.person import VENTRICLES
from qsmprep.anatomy.warp import Warp, pull
from qsmprep.dataset.derivatives import ScanOutputs
from qsmprep.dataset.names import label
from qsmprep.dataset.writing.exports import Files
from qsmprep.methods import SOURCE_KINDS
from qsmprep.physics.grid import Array
from qsmprep.reports.slices import CHI_WINDOW, Cut, Layer, axial_series, frame_around, mosaic, three_planes
from qsmprep.stages.brain import BrainMask
from qsmprep.stages.fields import Fields
from qsmprep.stages.lesions import Gaps
from qsmprep.stages.local_field import LocalField, RoughMap
from qsmprep.stages.regional_values import RegionalValues
from qsmprep.stages.registration import Labels, Registration
from qsmprep.stages.result import Space
from qsmprep.stages.signal import Signal
from qsmprep.stages.total_field import TotalField

_MOST_DRAWN = 3


@dataclass(frozen=True)
class Picture:
    name: str
    title: str
    caption: str
    png: bytes


def as_files(pictures: Iterable[Picture], names: ScanOutputs) -> Files:
    own = {names.figure(picture.name): picture for picture in pictures}
    return Files(
        {path: picture.png for path, picture in own.items()},
        tuple({"file": path.as_posix(), "title": p.title, "caption": p.caption} for path, p in own.items()),
    )


def magnitude_window(brain: BrainMask) -> tuple[float, float]:
    return 0, 1.2 * float(np.percentile(brain.magnitude[brain.mask], 99))


def _masks(brain: BrainMask, local: LocalField) -> Picture:
    layer = Layer(
        brain.magnitude, magnitude_window(brain), outlines=[(brain.mask, "red"), (local.valid, "deepskyblue")]
    )
    cuts = [*axial_series(brain.mask, 3), *three_planes(local.valid)[1:]]
    png = mosaic([layer], cuts, frame_around(brain.mask, 0.15), brain.space.grid)
    return Picture("masks", "Masks", "Red should follow the brain's edge. Blue is where the map is valid.", png)


def _lesions(brain: BrainMask, local: LocalField, gaps: Gaps) -> Iterator[Picture]:
    strong = np.zeros_like(local.valid) if local.strong_sources is None else local.strong_sources != 0
    labels, count = ndimage.label(gaps.left_out | strong)
    if count:
        largest = np.argsort(-np.bincount(labels.ravel())[1:])[:_MOST_DRAWN] + 1
        centres = np.rint(ndimage.center_of_mass(labels > 0, labels, largest)).astype(int)
        cuts = [*((axis, centres[0][axis]) for axis in (2, 1, 0)), *((2, centre[2]) for centre in centres[1:])]
        outlines = [(brain.mask, "red"), (strong, "orange"), (gaps.left_out, "magenta")]
        png = mosaic(
            [Layer(brain.magnitude, magnitude_window(brain), outlines=outlines)],
            cuts,
            frame_around(brain.mask, 0.15),
            brain.space.grid,
        )
        caption = "Magenta is brain that the map leaves out. Orange is a strong source, which it keeps."
        yield Picture("lesions", "Lesions and gaps", caption, png)


def _fields(signal: Signal, brain: BrainMask, total: TotalField, local: LocalField) -> Picture:
    field = total.field * local.sign
    reach = float(np.percentile(np.abs(field[local.valid]), 98)) + 1e-6
    layers = [
        Layer(signal.phase[-1], (-np.pi, np.pi), "phase, last echo (rad)"),
        Layer(field, (-reach, reach), "total field (ppm)"),
        Layer(local.field, (-0.05, 0.05), "local field (ppm)"),
    ]
    caption = (
        "No fringe should end inside the brain; the total field should have no steps, "
        "and the local field no broad shading."
    )
    png = mosaic(layers, three_planes(local.valid), frame_around(brain.mask), brain.space.grid)
    return Picture("fields", "Phase and fields", caption, png)


def _swi(fields: Fields) -> Iterator[Picture]:
    if weighted := fields.weighted:
        mask = fields.brain.mask
        window = (0, 1.3 * float(np.percentile(weighted.image[mask], 95)))
        layers = [Layer(weighted.image, window, "SWI"), Layer(weighted.projection, window, "minimum projection")]
        png = mosaic(layers, axial_series(mask, 4), frame_around(mask), fields.brain.space.grid)
        yield Picture("swi", "Susceptibility-weighted image", "Veins, bleeds and iron are dark.", png)


def _template_on(cuts: Sequence[Cut], to_template: Warp, space: Space) -> Array:
    """The warped template in these planes, and zeros between them."""
    t1 = space.volume(np.zeros(space.grid.shape, np.float32))
    for axis, index in cuts:
        plane = t1.cropped(tuple(slice(index, index + 1) if own == axis else slice(None) for own in range(3)))
        (plane.data[:],) = pull([trimmed_t1()], to_template, plane.data.shape, plane.affine, order=0)
    return t1.data


def _registration(brain: BrainMask, local: RoughMap, registration: Registration) -> Iterator[Picture]:
    if registration.warps:
        grid, cuts = brain.space.grid, [*axial_series(local.valid, 3), *three_planes(local.valid)[1:]]
        t1 = _template_on(cuts, registration.warps.to_template, brain.space)
        outlines = [(np.add(t1 > 0, t1 > 42, dtype=np.uint8), "orange")]
        if registration.person:
            outlines.append((registration.person.landmarks == VENTRICLES, "deepskyblue"))
        image = (brain.magnitude, magnitude_window(brain)) if brain.has_magnitude else (local.rough_chi, CHI_WINDOW)
        layers = [
            Layer(*image, outlines=outlines),
            Layer(t1, (20, 100), outlines=[(brain.mask, "red")]),
        ]
        caption = (
            "Above, the template's brain and fluid outlined on the scan, and any ventricles found there in blue. "
            "Below, the warped template with this scan's mask."
        )
        yield Picture(
            "registration", "Registration", caption, mosaic(layers, cuts, frame_around(brain.mask, 0.15), grid)
        )


def draw_fields(fields: Fields, gaps: Gaps, figures_to: ScanOutputs) -> Files:
    brain, local = fields.brain, fields.local
    pictures = [_masks(brain, local), *_lesions(brain, local, gaps), _fields(fields.signal, brain, fields.total, local)]
    return as_files([*pictures, *_swi(fields)], figures_to)


def draw_registration(brain: BrainMask, local: RoughMap, registration: Registration, figures_to: ScanOutputs) -> Files:
    return as_files(_registration(brain, local, registration), figures_to)


def _susceptibility(values: RegionalValues) -> Picture:
    inversion, is_part = values.inversion, values.inversion.method in SOURCE_KINDS
    layer = Layer(values.chi, (0, CHI_WINDOW[1]) if is_part else CHI_WINDOW, "susceptibility (ppm)")
    png = mosaic([layer], three_planes(inversion.valid), frame_around(inversion.valid), inversion.space.grid)
    caption = "Veins and deep nuclei should be bright, without streaks."
    if is_part:
        caption = "Stored as positive values. Steep field gradients near air add to both kinds of source."
    return Picture(f"{label(inversion.method)}Map", f"Susceptibility: {inversion.method}", caption, png)


def _regions(values: RegionalValues, labels: Labels | None) -> Iterator[Picture]:
    for atlas, native in (labels.atlases if labels else {}).items():
        if (shown := (native.labels > 0) & values.inversion.valid).any():
            withheld = native.labels * np.isin(native.labels, list(native.withheld)) if native.withheld else None
            outlines = [(native.labels, "orange"), *([] if withheld is None else [(withheld, "magenta")])]
            layer = Layer(values.chi, CHI_WINDOW, "ppm", outlines=outlines)
            cuts = [*axial_series(shown, 3), three_planes(shown)[1]]
            png = mosaic([layer], cuts, frame_around(shown, 0.12), values.inversion.space.grid)
            caption = "The outlines should follow the structures beneath."
            caption += " Magenta labels do not fit, and have no value." * bool(native.withheld)
            yield Picture(f"{atlas}Regions", f"Regions: {atlas}", caption, png)


def draw_maps(values: Sequence[RegionalValues], figures_to: ScanOutputs, labels: Labels | None = None) -> Files:
    return as_files([*map(_susceptibility, values), *_regions(values[0], labels)], figures_to)
