import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qsm_ci import qsm_eval
from scipy import ndimage
from support import ball, data, error_percent, in_browser, save, table, tools

from qsmprep import api
from qsmprep.methods import SOLVERS
from qsmprep.networks.weightfile import shipped_networks
from qsmprep.physics.grid import Grid
from qsmprep.physics.morphology import dilate
from qsmprep.simulation.head import make_head

METHODS = [*shipped_networks(), *SOLVERS]
# iLSQR removes streaks, not noise.
BETTER_THAN_TKD = [name for name in METHODS if name not in ("tkd", "ilsqr")]


@pytest.fixture(scope="module")
def brain():
    """The middle of a head that no network was trained on, at 1 mm."""
    head = make_head(Grid((88, 88, 72)), np.random.default_rng(987))
    mask = head.brain & ball(head.brain.shape, (44, 44, 36), 42, (1, 1, 1.22))
    return (head.chi - head.chi[mask].mean()) * mask, mask, head.grid


def measured(chi, mask, grid, sigma):
    return (api.forward_field(chi, grid) + sigma * np.random.default_rng(0).standard_normal(grid.shape)) * mask


@pytest.mark.parametrize("method", BETTER_THAN_TKD)
def test_every_method_beats_tkd_on_a_noisy_head(brain, method):
    chi, mask, grid = brain
    field = measured(chi, mask, grid, 0.005)
    result = api.invert(field, mask, grid, method)
    assert error_percent(result.chi, chi, mask) < error_percent(api.invert(field, mask, grid, "tkd").chi, chi, mask)
    assert not result.chi[~mask].any()


@pytest.mark.parametrize("method", ["hybrid", "tv"])
@pytest.mark.parametrize(
    ("steps", "b0"),
    [((1, 1, 1), (0.5, 0.3, 0.8)), ((1, 1, 1), (1, 0, 0)), ((1, 1, 3), (0, 0.3, 1)), ((2, 2, 2), (0, 0, 1))],
)
def test_any_geometry_keeps_the_scale(brain, method, steps, b0):
    every = tuple(slice(None, None, step) for step in steps)
    chi, mask = brain[0][every], brain[1][every]
    grid = Grid(chi.shape, steps, b0)
    scores = api.score(api.invert(measured(chi, mask, grid, 0.001), mask, grid, method).chi, chi, mask)
    assert scores["nrmse"] < 40
    assert scores["slope"] == pytest.approx(1, abs=0.15)


@pytest.fixture(scope="module")
def injured(brain):
    chi, mask, grid = brain
    bleed, stone = ball(grid.shape, (30, 34, 48), 5), ball(grid.shape, (60, 34, 48), 4)
    chi = np.select([bleed, stone], [0.8, -0.4], chi).astype(np.float32)
    return chi, measured(chi, mask, grid, 0.001), bleed, stone


@pytest.mark.parametrize("method", ["hybrid", "tv", "ilsqr", "medi", "star"])
def test_lesions_streak_less_than_with_tkd(brain, injured, method):
    (_, mask, grid), (chi, field, bleed, stone) = brain, injured
    around = dilate(bleed, 14) & ~dilate(bleed, 2) & mask
    ours, tkd = (api.invert(field, mask, grid, name).chi for name in (method, "tkd"))
    assert error_percent(ours, chi, around) < error_percent(tkd, chi, around)
    if method in ("hybrid", "tv"):
        assert (ours[bleed].mean(), ours[stone].mean()) == pytest.approx((0.8, -0.4), rel=0.15)


@pytest.mark.parametrize("method", ["diam-cnn", "k-qsm", "noqsm", "lcmnet", "xqsm"])
def test_the_papers_networks_measure_lesions_of_either_sign(brain, injured, method):
    (_, mask, grid), (_, field, bleed, stone) = brain, injured
    found = api.invert(field, mask, grid, method).chi
    assert (found[bleed].mean(), found[stone].mean()) == pytest.approx((0.8, -0.4), rel=0.25)


@pytest.mark.parametrize(
    ("method", "blur", "limit"), [("hybrid", 0, 6), ("hybrid", 4, 20), ("tv", 0, 6), ("tv", 4, 20)]
)
def test_phantoms_unlike_any_brain_come_back(method, blur, limit):
    grid = Grid((56, 56, 56))
    mask = ball(grid.shape, (28, 28, 28), 26)
    spheres = 0.2 * ball(grid.shape, (19, 26, 28), 6) - 0.1 * ball(grid.shape, (38, 28, 22), 5)
    chi = ndimage.gaussian_filter(spheres, blur) * mask
    assert error_percent(api.invert(measured(chi, mask, grid, 0), mask, grid, method).chi, chi, mask) < limit


@pytest.mark.parametrize("method", ["hybrid", "tv"])
def test_a_few_wild_voxels_do_not_streak(brain, method):
    chi, mask, grid = brain
    field, rng = measured(chi, mask, grid, 0.001), np.random.default_rng(1)
    wild = mask & (rng.random(grid.shape) < 3e-4)
    spoiled = api.invert(
        field + wild * rng.normal(0, 0.3, grid.shape), mask, grid, method, noise=np.where(wild, 0.2, 0.001)
    )
    assert (
        error_percent(spoiled.chi, chi, mask) < error_percent(api.invert(field, mask, grid, method).chi, chi, mask) + 3
    )


@pytest.mark.parametrize("method", ["hybrid", "tv"])
def test_scaling_the_field_scales_the_map(brain, method):
    chi, mask = (volume[::2, ::2, ::2] for volume in brain[:2])
    grid = replace(brain[2], shape=chi.shape)
    field = measured(chi, mask, grid, 0.002)
    # Downwards, since a pallidum at seven times its value is a bleed, and gets the pass for strong sources.
    weaker = api.invert(field / 7, mask, grid, method).chi
    assert error_percent(7 * weaker, api.invert(field, mask, grid, method).chi) < 1


@given(st.integers(0, 1000), st.floats(0.2, 2))
def test_scores_equal_qsm_ci(seed, gain):
    reference, error = 0.1 * ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=(2, 16, 16, 16)), (0, 1, 1, 1)
    )
    mask = ball(reference.shape, (8, 8, 8), 7)
    chi, reference = ((v - v[mask].mean()) * mask for v in (gain * reference + error, reference))
    ours = api.score(chi + 0.3, reference, mask)
    assert ours["nrmse"] == pytest.approx(qsm_eval.nrmse_challenge(chi, reference, mask)[0])
    assert ours["hfen"] == pytest.approx(qsm_eval.hfen(chi, reference, mask))
    assert ours["xsim"] == pytest.approx(qsm_eval.xsim(chi, reference, mask))
    assert ours["slope"] == pytest.approx(qsm_eval.linear_fit(reference[mask], chi[mask])[0])


def test_compare_gives_the_table_and_the_page(brain, tmp_path):
    chi, mask, grid = brain
    volumes = {
        "field": measured(chi, mask, grid, 0.003),
        "mask": mask,
        "truth": chi,
        "labels": np.digitize(chi, (0.02, 0.05, 0.1)),
    }
    files = {
        name: save(tmp_path / f"{name}.nii", volume.astype(np.float32), np.eye(4)) for name, volume in volumes.items()
    }
    flags = [word for name in ("mask", "truth", "labels") for word in (f"--{name}", files[name])]
    assert (
        tools("compare", files["field"], *flags, "--inversion", "tkd", "tv", "-o", tmp_path / "out", "--nprocs", 1) == 0
    )
    rows = table(tmp_path / "out/comparison.tsv").set_index("method")
    assert rows.nrmse["tv"] == pytest.approx(
        error_percent(data(tmp_path / "out/desc-tv_Chimap.nii.gz"), chi, mask), abs=0.01
    )
    assert rows.ssim["tv"] > rows.ssim["tkd"] and rows.psnr["tv"] > rows.psnr["tkd"] and rows.regional_r2["tv"] > 0.95
    assert (
        in_browser(tmp_path / "out/comparison.html", "return [...document.images].map(i => i.naturalWidth > 0)")
        == [True] * 3
    )


def test_invert_refuses_hertz_and_never_overwrites_its_input(brain, tmp_path, capsys):
    chi, mask, grid = brain
    field = save(tmp_path / "hz.nii", 128 * measured(chi, mask, grid, 0).astype(np.float32), np.eye(4))
    mask_file = save(tmp_path / "mask.nii", mask.astype(np.uint8), np.eye(4))
    assert tools("invert", field, "--mask", mask_file, "-o", tmp_path / "chi.nii.gz") == 65
    assert "hz.nii" in capsys.readouterr().err
    assert tools("invert", field, "--mask", mask_file, "-o", field) == 64


# hybrid gives up some of this score to return the nuclei at their full contrast.
LIMITS = {"hybrid": 59, "tv": 62, "tkd": 87, "ilsqr": 78, "medi": 78, "star": 78, "sfcr": 75, "rts": 72, "fansi": 72}
LIMITS |= dict.fromkeys(["diam-cnn", "k-qsm", "noqsm", "lcmnet", "xqsm", "deepqsm", "qsmnet", "lpcnn", "modl-qsm"], 59)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_targets_on_the_2016_challenge(real_data, tmp_path, capsys, method):
    folder, output = real_data / "challenge2016", tmp_path / "chi.nii"
    inputs = [folder / "field.nii.gz", "--mask", folder / "mask.nii.gz", "--magnitude", folder / "magnitude.nii.gz"]
    assert tools("invert", *inputs, "--inversion", method, "-o", output, "--nprocs", 1) == 0
    capsys.readouterr()
    assert (
        tools("score", output, "--truth", folder / "cosmos_half.nii.gz", "--mask", folder / "scored_mask.nii.gz") == 0
    )
    assert json.loads(capsys.readouterr().out)["nrmse"] <= LIMITS.get(method, 70)
