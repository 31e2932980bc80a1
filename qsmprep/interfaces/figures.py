"""Steps that draw a scan's pictures for its report."""

import numpy as np

from qsmprep.anatomy.template import template
from qsmprep.anatomy.warp import pull
from qsmprep.dataset.atomic import write_bytes
from qsmprep.dataset.derivatives import ScanOutputs
from qsmprep.dataset.images import Geometry
from qsmprep.interfaces.anatomy import labels_in, registration_in
from qsmprep.interfaces.bundle import Bundle, Product
from qsmprep.reports.slices import CHI_WINDOW, Layer, axial_series, frame_around, mosaic, three_planes


def _add(product: Product, outputs: ScanOutputs, name: str, title: str, caption: str, picture: bytes) -> None:
    path = outputs.figure(name)
    write_bytes(path, picture)
    product.outputs.append(path)
    product.figures.append({"file": path.relative_to(outputs.out_dir).as_posix(), "title": title, "caption": caption})


def draw_fields(
    signal: Bundle,
    mask: Bundle,
    total: Bundle,
    local: Bundle,
    geometry: Geometry,
    outputs: ScanOutputs,
    registered: Bundle | None = None,
) -> Product:
    product, grid, brain, valid, magnitude = (
        Product(),
        geometry.grid,
        mask["brain"],
        local["valid"],
        mask["magnitude"],
    )
    cuts, head, window = (
        three_planes(valid),
        frame_around(brain, 0.15),
        (0, 1.2 * float(np.percentile(magnitude[brain], 99))),
    )
    outlined = Layer(magnitude, window, outlines=[(brain, "red"), (valid, "deepskyblue")])
    picture = mosaic([outlined], [*axial_series(brain, 3), *cuts[1:]], head, grid)
    _add(
        product,
        outputs,
        "masks",
        "Masks",
        "Red should follow the brain's edge. Blue is where the map is valid.",
        picture,
    )

    field = total["field"] * (1 if local.facts["PhaseSign"] == "positive" else -1)
    reach = float(np.percentile(np.abs(field[valid]), 98)) + 1e-6
    layers = [
        Layer(signal["phase"][-1], (-np.pi, np.pi), "phase, last echo (rad)"),
        Layer(field, (-reach, reach), "total field (ppm)"),
        Layer(local["field"], (-0.05, 0.05), "local field (ppm)"),
    ]
    caption = (
        "No fringe should end inside the brain; the total field should have no steps, "
        "and the local field no broad shading."
    )
    _add(product, outputs, "fields", "Phase and fields", caption, mosaic(layers, cuts, frame_around(brain), grid))

    if registration := registration_in(registered):
        maps = template()
        (t1,) = pull([maps.t1], registration.to_template, grid.shape, geometry.affine, order=0)
        edges = [((t1 > 0) * 1 + (t1 > 42), "orange")]
        layers = [Layer(magnitude, window, outlines=edges), Layer(t1, (20, 100), outlines=[(brain, "red")])]
        caption = (
            "Above, the template's brain and fluid outlined on the magnitude. Below, "
            "the warped template with this scan's mask."
        )
        _add(
            product,
            outputs,
            "registration",
            "Registration",
            caption,
            mosaic(layers, [*axial_series(valid, 3), *cuts[1:]], head, grid),
        )
    return product


def draw_maps(geometry: Geometry, outputs: ScanOutputs, labels: Bundle | None = None, **maps: Bundle) -> Product:
    product, grid = Product(), geometry.grid
    for name, result in maps.items():
        chi = result["chi"]
        frame, cuts = frame_around(chi != 0), three_planes(chi != 0)
        caption = "Veins and deep nuclei should be bright, without streaks."
        picture = mosaic([Layer(chi, CHI_WINDOW, "susceptibility (ppm)")], cuts, frame, grid)
        _add(product, outputs, f"{name}Map", f"Susceptibility: {result.facts['Inversion']}", caption, picture)
    chi = next(iter(maps.values()))["chi"]
    for atlas, native in labels_in(labels).items():
        if (shown := (native.labels > 0) & (chi != 0)).any():
            layer = Layer(chi, CHI_WINDOW, "ppm", outlines=[(native.labels, "orange")])
            picture = mosaic(
                [layer], [*axial_series(shown, 3), three_planes(shown)[1]], frame_around(shown, 0.12), grid
            )
            _add(
                product,
                outputs,
                f"{atlas}Regions",
                f"Regions: {atlas}",
                "The outlines should follow the structures beneath.",
                picture,
            )
    return product
