"""The volumes that a report's viewer scrolls through, packed small enough to go inside the page.

A layer is whole multiples of its `step`, as 16-bit numbers with the sign in the lowest bit. All low bytes come first,
then all high bytes, which deflate to almost nothing. A layer that has no value somewhere holds another, `valid`.
"""

import base64
import json
import math
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from isal import isal_zlib

from qsmprep.dataset.atomic import encoded_text
from qsmprep.dataset.derivatives import ScanOutputs
from qsmprep.dataset.writing.exports import Files
from qsmprep.methods import SOURCE_KINDS
from qsmprep.physics.grid import Array
from qsmprep.reports.slices import CHI_WINDOW, frame_around
from qsmprep.stages.brain import BrainMask
from qsmprep.stages.candidates import Candidates
from qsmprep.stages.fields import Fields
from qsmprep.stages.regional_values import LesionLabels, RegionalValues
from qsmprep.stages.registration import Labels

FORMAT_VERSION = 1
# A scan has one file for its fields and one for its maps and regions, which can be measured again by themselves.
ENDINGS = ("_desc-viewer.json", "_desc-viewerFields.json")
_MOST_VOXELS = 12_000_000
_RING_MM = 4.0
Packed = dict[str, Any]


def _packed(counts: Array) -> str:
    planes = np.ascontiguousarray(counts, "<u2").view(np.uint8).reshape(-1, 2).T
    return base64.b64encode(isal_zlib.compress(planes.tobytes(), 2)).decode()


def _unpacked(text: str, shape: Sequence[int]) -> Array:
    planes = np.frombuffer(zlib.decompress(base64.b64decode(text)), np.uint8).reshape(2, -1)
    return np.ascontiguousarray(planes.T).view("<u2").reshape(shape)


def _layer(name: str, values: Array, step: float = 1.0, valid: Array | None = None, **shown: Any) -> Packed:
    shown |= {} if valid is None else {"valid": {"data": _packed(2 * valid)}}
    counts = np.rint(np.clip(values / np.float32(step), -32767, 32767)).astype(np.int32)
    return {"name": name, "step": step, **shown, "data": _packed(2 * np.abs(counts) - (counts < 0))}


def _view(brain: BrainMask) -> tuple[slice, ...]:
    box = frame_around(brain.mask, 0.03)
    stride = math.ceil((brain.mask[box].size / _MOST_VOXELS) ** (1 / 3))
    return tuple(slice(span.start, span.stop, stride) for span in box)


def _as_file(path: Path, brain: BrainMask, maps: list[Packed], outlines: list[Packed]) -> Files:
    view = _view(brain)
    content = {
        "format_version": FORMAT_VERSION,
        "shape": brain.mask[view].shape,
        "affine": (brain.space.volume(brain.mask).cropped(view).affine * [*[view[0].step] * 3, 1]).tolist(),
        "stride": view[0].step,
        "maps": maps,
        "outlines": outlines,
    }
    return Files({path.with_suffix(".json"): encoded_text(json.dumps(content))})


def _field_layers(fields: Fields, view: tuple[slice, ...]) -> Iterator[Packed]:
    brain, total, local, r2star = fields.brain, fields.total, fields.local, fields.relaxation.r2star
    bright = float(np.percentile(brain.magnitude[brain.mask], 99)) or 1.0
    yield _layer("magnitude", brain.magnitude[view], bright / 50, window=(0, 1.2 * bright), unit="")
    yield _layer("local field", local.field[view], 0.001, local.valid[view], window=(-0.05, 0.05), unit="ppm")
    reach = float(np.percentile(np.abs(total.field[local.valid]), 98)) + 0.01
    field = local.sign * total.field[view]
    yield _layer("total field", field, 0.005, field != 0, window=(-reach, reach), unit="ppm")
    if r2star is not None:
        window = (0, 3 * float(np.median(r2star[local.valid])) + 1)
        yield _layer("R2*", r2star[view], 2.0, (r2star[view] != 0) | local.valid[view], window=window, unit="1/s")
    if weighted := fields.weighted:
        window = (0, 1.3 * float(np.percentile(weighted.image[brain.mask], 95)))
        yield _layer("SWI", weighted.image[view], 0.01, window=window, unit="")
        yield _layer("SWI, minimum projection", weighted.projection[view], 0.01, window=window, unit="")


def pack_fields(fields: Fields, figures_to: ScanOutputs) -> Files:
    brain, view = fields.brain, _view(fields.brain)
    outlines = [
        _layer("brain mask", brain.mask[view], colour=(255, 60, 60)),
        _layer("valid mask", fields.local.valid[view], colour=(0, 190, 255)),
    ]
    return _as_file(figures_to.figure("viewerFields"), brain, list(_field_layers(fields, view)), outlines)


def _marks(candidates: Candidates, brain: BrainMask, view: tuple[slice, ...]) -> Packed:
    """A ring around each candidate, and its voxel from the view's corner, for going there."""
    grid, rings = brain.space.grid, np.zeros(brain.mask[view].shape, np.int16)
    axes = np.ogrid[view]
    for number, own in enumerate(candidates.found, 1):
        offsets = (
            ((axis - at) * mm).astype(np.float32)
            for axis, at, mm in zip(axes, own.centre, grid.voxel_size, strict=True)
        )
        rings[sum(offset**2 for offset in offsets) < (own.diameter_mm / 2 + _RING_MM) ** 2] = number
    names = [f"candidate {own.kind} {number}" for number, own in enumerate(candidates.found, 1)]
    places = [np.subtract(own.centre, [span.start for span in view]).tolist() for own in candidates.found]
    return _layer("candidates", rings, colour=(255, 255, 0), regions=["", *names], places=places)


def pack_maps(
    brain: BrainMask,
    values: Sequence[RegionalValues],
    figures_to: ScanOutputs,
    labels: Labels | None = None,
    lesions: LesionLabels | None = None,
    candidates: Candidates | None = None,
) -> Files:
    view, maps, outlines = _view(brain), [], []
    for own in values:
        window = (0, CHI_WINDOW[1]) if own.inversion.method in SOURCE_KINDS else CHI_WINDOW
        name, valid = f"susceptibility: {own.inversion.method}", own.inversion.valid[view]
        maps.append(_layer(name, own.chi[view], 0.001, valid, window=window, unit="ppm"))
    natives = {**(labels.atlases if labels else {}), **(lesions.as_atlas if lesions else {})}
    for (name, native), colour in zip(
        natives.items(), [(255, 165, 0), (90, 220, 90), (255, 0, 255)] * len(natives), strict=False
    ):
        # Regions are numbered by rank, since a user's indices may not fit 16 bits.
        indices = np.array([0, *sorted(native.regions)])
        ranks = np.minimum(np.searchsorted(indices, native.labels[view]), len(indices) - 1)
        regions = ["", *(native.regions[index] for index in indices[1:].tolist())]
        outlines.append(_layer(name, ranks * (indices[ranks] == native.labels[view]), colour=colour, regions=regions))
    if candidates and candidates.found:
        outlines.append(_marks(candidates, brain, view))
    return _as_file(figures_to.figure("viewer"), brain, maps, outlines)


def load_volumes(paths: Path | Sequence[Path], most_bytes: float) -> Packed | None:
    """The layers of a scan's files together, with voxels left out if need be. None if this release cannot show them."""
    paths = [paths] if isinstance(paths, Path) else paths
    try:
        content, *others = (json.loads(path.read_text()) for path in paths)
        if any(own["format_version"] != FORMAT_VERSION for own in (content, *others)):
            return None
        for other in others:
            content.update(maps=content["maps"] + other["maps"], outlines=other["outlines"] + content["outlines"])
        if (stride := math.ceil((sum(path.stat().st_size for path in paths) / most_bytes) ** (1 / 3))) > 1:
            masks = [layer["valid"] for layer in content["maps"] if "valid" in layer]
            for layer in (*content["maps"], *content["outlines"], *masks):
                layer["data"] = _packed(_unpacked(layer["data"], content["shape"])[::stride, ::stride, ::stride])
            content["shape"] = [-(-size // stride) for size in content["shape"]]
            content["affine"] = (np.array(content["affine"]) * [stride, stride, stride, 1]).tolist()
            content["stride"] *= stride
    except (OSError, ValueError, KeyError, TypeError, zlib.error):
        return None
    return dict(content)
