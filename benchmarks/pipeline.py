"""Accuracy from raw phase, and whether one brain gives one answer: python benchmarks/pipeline.py [METHOD ...]"""

import sys
from dataclasses import replace

import numpy as np
from harness import raw_echoes, row
from real_head import ECHO_TIMES, FREQUENCY_MHZ, real_data, real_head
from scipy import ndimage
from scipy.signal import resample

from qsmprep import api
from qsmprep.anatomy.atlases import indices_of, region_names
from qsmprep.anatomy.regions import deep_nuclei
from qsmprep.inversion.scores import nrmse
from qsmprep.methods import DEFAULT_INVERSION
from qsmprep.phase.unwrap import wrap
from qsmprep.physics.volume import Volume

NUCLEI = ("caudate", "putamen", "pallidum", "substantia_nigra", "red_nucleus")


def echoes_of(tilt_degrees: float) -> tuple[api.Echoes, np.ndarray, np.ndarray]:
    head = real_head(tilt_degrees)
    return api.Echoes(head.magnitude, head.phase, head.affine, ECHO_TIMES, FREQUENCY_MHZ), head.chi, head.brain


def only(echoes: api.Echoes, part: slice) -> api.Echoes:
    return replace(
        echoes, magnitude=echoes.magnitude[part], phase=echoes.phase[part], echo_times=echoes.echo_times[part]
    )


def zero_filled(echoes: api.Echoes) -> api.Echoes:
    """By two on all axes. Every second voxel is one of the original's."""
    signal = echoes.magnitude * np.exp(1j * echoes.phase)
    for axis in (1, 2, 3):
        signal = resample(signal, 2 * signal.shape[axis], axis=axis)
    affine = echoes.affine @ np.diag([0.5, 0.5, 0.5, 1])
    return replace(echoes, magnitude=np.abs(signal), phase=np.angle(signal), affine=affine)


def with_microbleeds(echoes: api.Echoes, brain: np.ndarray) -> tuple[api.Echoes, np.ndarray]:
    """Sixty of 1 ppm and 5 mm across in a 1 mm head, and where it is 3 mm clear of them."""
    elsewhere, deep = np.ones_like(brain), np.argwhere(ndimage.binary_erosion(brain, iterations=6))
    elsewhere[tuple(np.random.default_rng(0).choice(deep, 60).T)] = False
    distance, times = ndimage.distance_transform_edt(elsewhere), np.float32(echoes.echo_times)[:, None, None, None]
    field = api.forward_field(1.0 * (distance <= 2.5), api.Grid(brain.shape), 0.3)
    phase = wrap(echoes.phase + np.float32(2 * np.pi * FREQUENCY_MHZ) * times * field)
    magnitude = echoes.magnitude * np.exp(-150 * times * (distance <= 2.5))
    return replace(echoes, magnitude=magnitude, phase=phase), distance > 5.5


def nuclei_in(chi: np.ndarray, affine: np.ndarray, brain: np.ndarray) -> tuple[list[np.ndarray], float]:
    """Their masks, and the pallidum's height in the scanner."""
    labels = deep_nuclei(Volume(chi, affine), brain)
    nuclei = [np.isin(labels, indices_of(region_names("CIT168"), name)) for name in NUCLEI]
    return nuclei, float((affine @ (*ndimage.center_of_mass(nuclei[2]), 1))[2])


def shares(chi: np.ndarray, reference: np.ndarray, nuclei: list[np.ndarray], valid: np.ndarray) -> list[str]:
    own, full = ([v[r & valid].mean() - v[valid].mean() for r in nuclei] for v in (chi, reference))
    return [f"{ratio:.2f}" for ratio in np.divide(own, full)]


def real(methods: list[str]) -> None:
    whole = raw_echoes(real_data() / "philips/sub-01/anat/sub-01_echo-1_part-mag_MEGRE.nii.gz")
    maps = api.reconstruct(whole, inversion=methods).chimaps
    first = {method: image.get_fdata(dtype=np.float32) for method, image in maps.items()}
    nuclei, height = nuclei_in(first[methods[0]], whole.affine, first[methods[0]] != 0)
    cases = {
        "zero-filled": (zero_filled(whole), {}),
        "one echo": (only(whole, slice(-1, None)), {}),
        **{f"{mm} mm slab": (whole, {"coverage": mm, "coverage_center": height}) for mm in (48, 32)},
    }
    row("real head", "method", *NUCLEI)
    for case, (echoes, options) in cases.items():
        for method, image in api.reconstruct(echoes, inversion=methods, **options).chimaps.items():
            every = slice(None, None, image.shape[0] // first[method].shape[0])
            chi = image.get_fdata(dtype=np.float32)[every, every, every]
            row(case, f"`{method}`", *shares(chi, first[method], nuclei, (chi != 0) & (first[method] != 0)))


def simulated(methods: list[str]) -> None:
    whole, truth, brain = echoes_of(0)
    nuclei, height = nuclei_in(truth, whole.affine, brain)
    bleeding, away = with_microbleeds(whole, brain)
    cases = {
        "whole": (whole, {}),
        "away from sixty microbleeds": (bleeding, {}),
        "Laplacian, averaged": (whole, {"unwrap": "laplacian", "echo_combination": "average"}),
        "`lbv`": (whole, {"background": "lbv"}),
        "`irsharp`": (whole, {"background": "irsharp"}),
        "first four echoes": (only(whole, slice(4)), {}),
        "one echo": (only(whole, slice(3, 4)), {}),
        "48 mm slab": (whole, {"coverage": 48, "coverage_center": height}),
        "32 mm slab": (whole, {"coverage": 32, "coverage_center": height}),
        "tilted 30°": (echoes_of(30)[0], {}),
    }
    row("case", "method", "NRMSE", "share of the brain", *NUCLEI)
    first: dict[str, np.ndarray] = {}
    for case, (echoes, options) in cases.items():
        for method, image in api.reconstruct(echoes, inversion=methods, **options).chimaps.items():
            chi = image.get_fdata(dtype=np.float32)
            reference = first.setdefault(method, chi)
            valid = brain & (chi != 0) & (reference != 0) & (away if echoes is bleeding else True)
            ratios = shares(chi, reference, nuclei, valid)
            row(case, f"`{method}`", nrmse(chi, truth, valid), f"{valid[brain].mean():.0%}", *ratios)


if __name__ == "__main__":
    for table in (simulated, real):
        table(sys.argv[1:] or [DEFAULT_INVERSION, "tv"])
