"""The five papers' main experiments, with the shipped weights: python benchmarks/papers.py [NAME ...]

Names choose among the experiments (metrics, orientations, lesions and coverage) and among their methods. The truth of
the simulations is the mirrored COSMOS hemisphere.
"""

import sys
from functools import cache

import nibabel as nib
import numpy as np
import scipy.fft
from harness import row
from real_head import challenge, real_brain, real_data
from scipy import ndimage

from qsmprep import api
from qsmprep.anatomy.atlases import indices_of, region_names
from qsmprep.anatomy.regions import deep_nuclei
from qsmprep.inversion.scores import nrmse
from qsmprep.methods import SOLVERS
from qsmprep.networks.weightfile import shipped_networks
from qsmprep.physics.fourier import frequencies
from qsmprep.physics.volume import Volume

NOISE_PPM = 0.001
NUCLEI = ("pallidum", "putamen", "caudate")
# About x and about y, in degrees.
TILTS = ((0, 0), (25, 0), (-25, 0), (0, 25), (15, -15))
# Centre and radii in voxels, and the fibres' axis.
TRACTS = {"along z": ((56, 92, 104), (5, 9, 12), 2), "along y": ((46, 52, 84), (4, 16, 8), 1)}
ANISOTROPY_PPM = 0.03
PLAQUE_PPM = 0.05


def chosen(*methods: str) -> list[str]:
    named = set(sys.argv[1:]) - set(EXPERIMENTS)
    return [method for method in methods if method in named or not named]


def ellipsoid(shape: tuple[int, ...], centre: tuple[int, ...], radii: tuple[int, ...] | int) -> np.ndarray:
    axes = zip(np.indices(shape, sparse=True), centre, np.broadcast_to(radii, 3), strict=True)
    return sum(((axis - at) / radius) ** 2 for axis, at, radius in axes) < 1


def field_of(chi: np.ndarray, grid: api.Grid) -> np.ndarray:
    return api.forward_field(chi, grid) + np.random.default_rng(0).normal(0, NOISE_PPM, chi.shape)


@cache
def nuclei() -> dict[str, np.ndarray]:
    truth, brain = real_brain()
    labels = deep_nuclei(Volume(truth, np.eye(4)), brain)
    return {name: np.isin(labels, indices_of(region_names("CIT168"), name)) for name in NUCLEI}


def metrics() -> None:
    """Every paper's table, and the voxel-wise slopes and means in the nuclei of DIAM-CNN, NoQSM-net and LCMnet."""
    field, mask, magnitude = challenge("field"), challenge("mask") > 0, challenge("magnitude")
    cosmos, scored = challenge("cosmos_half"), challenge("scored_mask") > 0
    grid = api.Grid(mask.shape, (1.0625, 1.0625, 1.0714))
    # Back from the mirrored brain's grid, whose first half is this hemisphere.
    regions = [np.roll(nuclei()[name], -10, axis=2)[:, 18:-14] & scored for name in NUCLEI[:2]]
    row("method", "NRMSE", "HFEN", "SSIM", "PSNR", *(f"{n} {what}" for n in NUCLEI[:2] for what in ("slope", "mean")))
    methods = ("diam-cnn", "k-qsm", "noqsm", "lcmnet", "xqsm", "qsmnet", "lpcnn", "modl-qsm", "deepqsm")
    for method in chosen(*methods, "tkd", "ilsqr", "medi", "star", "sfcr"):
        chi = api.invert(field, mask, grid, method, magnitude=magnitude).chi
        scores, own, true = api.score(chi, cosmos, scored), chi - chi[scored].mean(), cosmos - cosmos[scored].mean()
        in_nuclei = [v for r in regions for v in (np.polyfit(true[r], own[r], 1)[0], own[r].mean() / true[r].mean())]
        row(f"`{method}`", *(scores[key] for key in ("nrmse", "hfen", "ssim", "psnr")), *in_nuclei)


def fibre_field(density: np.ndarray, axis: int, grid: api.Grid) -> tuple[np.ndarray, float]:
    """The field of the traceless tensor `density * (f f' - I / 3)`, and its component along B0 for unit density."""
    b0, k = np.array(grid.b0), frequencies(grid)
    magnetised = np.eye(3)[axis] * b0[axis] - b0 / 3
    along, across = (sum(part * k[i] for i, part in enumerate(vector)) for vector in (b0, magnetised))
    kernel = b0 @ magnetised / 3 - along * across / (sum(part**2 for part in k) + 1e-12)
    return scipy.fft.irfftn(scipy.fft.rfftn(density) * kernel, grid.shape), float(b0 @ magnetised)


def orientations() -> None:
    """k-QSM's test: does white matter's apparent susceptibility follow the head's orientation? A slope of 1 is all."""
    truth, brain = real_brain()
    tracts = [(ellipsoid(brain.shape, at, radii), axis) for at, radii, axis in TRACTS.values()]
    row("method", "NRMSE upright", "NRMSE tilted", *(f"anisotropy kept, {name}" for name in TRACTS))
    for method in chosen("k-qsm", "noqsm", "lcmnet", "lpcnn", "qsmnet", "modl-qsm", "tkd"):
        errors, apparent, found = [], [], []
        for tilt in TILTS:
            y, x = np.tan(np.radians(tilt))
            grid = api.Grid(brain.shape, b0=(x, y, 1))
            fields, components = zip(*(fibre_field(ANISOTROPY_PPM * r, axis, grid) for r, axis in tracts), strict=True)
            field = field_of(truth, grid)
            plain, fibrous = (api.invert(f, brain, grid, method).chi for f in (field, field + sum(fields)))
            errors.append(nrmse(plain, truth, brain))
            apparent.append(ANISOTROPY_PPM * np.array(components))
            found.append([(fibrous - plain)[region].mean() for region, _ in tracts])
        slopes = (np.polyfit(x, y, 1)[0] for x, y in zip(np.transpose(apparent), np.transpose(found), strict=True))
        row(f"`{method}`", errors[0], np.mean(errors[1:]), *(f"{slope:.2f}" for slope in slopes))


def lesions() -> None:
    """DIAM-CNN's bleed, LCMnet's sources and amplified brain, NoQSM-net's plaque, and a real bleed without a truth."""
    truth, brain = real_brain()
    grid = api.Grid(brain.shape)
    balls = {0.8: ((50, 110, 100), 8), 0.4: ((105, 130, 95), 5), -0.4: ((105, 70, 100), 4)}
    places = {ppm: ellipsoid(brain.shape, at, radius) for ppm, (at, radius) in balls.items()}
    plaque = ellipsoid(brain.shape, (52, 70, 104), 3)
    injured = np.select(list(places.values()), list(places), truth) + PLAQUE_PPM * plaque
    real_field, real_mask = (nib.load(real_data() / f"haemorrhage/{name}.nii.gz") for name in ("field", "mask"))
    real = real_field.get_fdata(), real_mask.get_fdata() > 0, api.Grid.from_affine(real_field.shape, real_field.affine)
    bleed = ndimage.binary_opening(api.invert(*real, "star").chi > 0.3, iterations=2)

    def around(region: np.ndarray, voxel_size: tuple[float, ...]) -> np.ndarray:
        distance = ndimage.distance_transform_edt(~region, voxel_size)
        return (distance > 2) & (distance < 12)

    shell, real_shell = around(places[0.8], grid.voxel_size) & brain, around(bleed, real[2].voxel_size) & real[1]
    rim = ndimage.binary_dilation(plaque, iterations=3) & ~plaque

    def plaque_contrast(chi: np.ndarray) -> float:
        return chi[plaque].mean() - chi[rim].mean()

    columns = "error around (ppb)", "plaque", "NRMSE, tripled", "real bleed", "SD around (ppb)"
    row("method", *(f"{ppm} ppm" for ppm in places), *columns)
    networks = ("diam-cnn", "lcmnet", "k-qsm", "noqsm", "xqsm", "qsmnet", "lpcnn")
    for method in chosen(*networks, "medi", "ilsqr", "tkd", "sfcr"):
        chi, tripled = (api.invert(field_of(own, grid), brain, grid, method).chi for own in (injured, 3 * truth))
        chi += (injured - chi)[brain].mean()
        in_vivo = api.invert(*real, method).chi
        row(
            f"`{method}`",
            *(f"{chi[place].mean():.2f}" for place in places.values()),
            1000 * np.sqrt(np.mean((chi - injured)[shell] ** 2)),
            f"{plaque_contrast(chi) / plaque_contrast(injured):.2f}",
            nrmse(tripled, 3 * truth, brain),
            f"{in_vivo[bleed].mean():.2f}",
            1000 * in_vivo[real_shell].std(),
        )


def coverage() -> None:
    """xQSM's sweep: the error of three nuclei in percent, against the truth and then against the whole brain's map.

    The field is the tissue's own, so cutting first differs from cutting last only by what RESHARP takes from a slab.
    """
    truth, brain = real_brain()
    grid, regions = api.Grid(brain.shape), list(nuclei().values())
    field, middle = field_of(truth, grid), ndimage.center_of_mass(regions[0])[2]
    slabs = {mm: brain & (np.abs(np.arange(brain.shape[2]) - middle) < mm / 2) for mm in (32, 48, 64, 96)}
    whole_field, whole_mask = api.remove_background(field, brain, grid, "resharp")
    cases = {
        **{f"{mm} mm, cut last": (whole_field, whole_mask & slab) for mm, slab in slabs.items()},
        **{f"{mm} mm, cut first": api.remove_background(field, slab, grid, "resharp") for mm, slab in slabs.items()},
    }

    def error(chi: np.ndarray, reference: np.ndarray, mask: np.ndarray) -> float:
        own, true = (np.array([v[r & mask].mean() - v[mask].mean() for r in regions]) for v in (chi, reference))
        return 100 * float(np.mean(own / true - 1))

    row("method", "whole", *cases)
    for method in chosen("xqsm", "deepqsm", "ilsqr", "medi"):
        whole, cells = api.invert(whole_field, whole_mask, grid, method).chi, []
        for local, mask in cases.values():
            chi, common = api.invert(local, mask, grid, method).chi, mask & whole_mask
            cells.append(f"{error(chi, truth, common):+.0f} / {error(chi, whole, common):+.0f}")
        row(f"`{method}`", f"{error(whole, truth, whole_mask):+.0f}", *cells)


EXPERIMENTS = {function.__name__: function for function in (metrics, orientations, lesions, coverage)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - {*EXPERIMENTS, *SOLVERS, *shipped_networks()}:
        raise SystemExit(f"{unknown.pop()} is neither an experiment nor a method.")
    for name in [name for name in sys.argv[1:] if name in EXPERIMENTS] or EXPERIMENTS:
        EXPERIMENTS[name]()
