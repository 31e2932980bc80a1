"""`calibrate` against a planting made by other means, and `compare` without a reference."""

import json
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial import distance
from support import RawScan, ball, data, in_browser, one, qsmprep, save, snapshot, table, tools

from qsmprep import api
from qsmprep.anatomy.regions import NativeLabels
from qsmprep.experiments.planting import PLANTED_PPM, plantings
from qsmprep.physics.grid import Grid


@given(st.integers(0, 1000))
def test_each_region_is_planted_once_with_its_other_side_and_away_from_the_rest(seed):
    rng, grid, labels = np.random.default_rng(seed), Grid((24, 24, 12), (2, 2, 4)), np.zeros((24, 24, 12), int)
    for index in range(1, 13):
        labels[ball(grid.shape, rng.integers(grid.shape), 4, grid.voxel_size)] = index
    names = {index: f"ctx-{'lr'[index % 2]}h-{(index + 1) // 2}" for index in range(1, 13)}
    atlases = {"own": NativeLabels(labels, names, {})}
    runs = plantings(atlases, grid, seed)
    np.testing.assert_allclose(sum(abs(run.chi(atlases, labels >= 0)) for run in runs), PLANTED_PPM * (labels > 0))
    for run in runs:
        pairs = {(index + 1) // 2 for _, index in run.ppm}
        assert {index for _, index in run.ppm} == set(np.unique(labels[np.isin((labels + 1) // 2, list(pairs))]))
        places = [np.argwhere((labels + 1) // 2 == pair) * grid.voxel_size for pair in pairs]
        assert all(distance.cdist(a, b).min() > 7 for n, a in enumerate(places) for b in places[:n])


@pytest.fixture(scope="module")
def calibrated(finished_study, tmp_path_factory):
    root = tmp_path_factory.mktemp("calibrated") / "study"
    shutil.copytree(finished_study, root)
    before = snapshot(root / "out/sub-02")
    assert tools("calibrate", root / "bids", root / "out", "--participant-label", "02", "--nprocs", 1) == 0
    assert snapshot(root / "out/sub-02") == before
    return root


@pytest.mark.slow
@pytest.mark.parametrize(("atlas", "region"), [("CIT168", "putamen"), ("AAL", "thalamus"), ("AAL", "precentral")])
def test_recovery_is_that_of_a_change_planted_in_the_raw_images(calibrated, atlas, region):
    rows = table(calibrated / f"out/calibration/seg-{atlas}_desc-tkd_calibration.tsv")
    rows = rows[rows["name"].isin([f"{region}_L", f"{region}_R"])]
    scan, labels = (
        RawScan.read(calibrated / "bids", "sub-02"),
        data(one(calibrated / "out", f"sub-02_seg-{atlas}_dseg.nii.gz")),
    )
    change = 0.03 * np.isin(labels, rows["index"]) * data(one(calibrated / "out", "sub-02_desc-brain_mask.nii.gz"))
    before, after = (own.reconstruct(inversion="tkd").chimap.get_fdata() for own in (scan, scan.plus(change, 0)))
    valid = (before != 0) & (after != 0)
    found, true = (v[valid & (change > 0)].mean() - v[valid].mean() for v in (after - before, change))
    assert rows.recovery.mean() == pytest.approx(found / true, abs=0.07)
    assert rows.leak.between(0.001, 0.2).all() and rows.repeat_error.between(1e-5, 0.01).all()


@pytest.mark.slow
def test_the_sidecar_names_the_scans_and_the_options(calibrated):
    sidecar = json.loads((calibrated / "out/calibration/seg-AAL_desc-tkd_calibration.json").read_text())
    assert sidecar["Scans"] == ["sub-02"] and sidecar["MadeWith"]["--background"] == "vsharp"


@pytest.mark.slow
def test_the_group_level_shows_it_and_corrects_nothing(calibrated, finished_study, tmp_path, capsys):
    def tested(root):
        flags = ("--group-column", "group", "--atlas", "CIT168", "--no-report", "--no-mean-maps")
        assert qsmprep(root / "bids", root / "out", "group", *flags) == 0
        return table(root / "out/group/seg-CIT168_desc-tkd_comparison.tsv").set_index("name").loc["putamen_L"]

    plain, shown = (
        tested(shutil.copytree(root, tmp_path / str(n))) for n, root in enumerate((finished_study, calibrated))
    )
    own = table(calibrated / "out/calibration/seg-CIT168_desc-tkd_calibration.tsv").set_index("name").loc["putamen_L"]
    assert np.isnan(plain.recovery) and (shown.difference, shown.p) == (plain.difference, plain.p)
    assert (shown.recovery, shown.leak, shown.repeat_error) == (own.recovery, own.leak, own.repeat_error)
    seen = shown.smallest_detectable * shown.recovery / (shown.difference / shown.t)
    assert stats.nct.sf(stats.t.ppf(0.975, shown.df), shown.df, seen) == pytest.approx(0.8, abs=0.04)

    sidecar = tmp_path / "1/out/calibration/seg-CIT168_desc-tkd_calibration.json"
    sidecar.write_text(sidecar.read_text().replace("vsharp", "pdf"))
    assert np.isnan(tested(tmp_path / "1").recovery) and "run calibrate again" in capsys.readouterr().out


def test_results_whose_images_have_changed_are_not_calibrated(finished_study, tmp_path, capsys):
    root = shutil.copytree(finished_study, tmp_path / "study")
    first, second = sorted(root.glob("bids/sub-01/anat/*mag*.nii.gz"))[:2]
    shutil.copy(second, first)
    assert tools("calibrate", root / "bids", root / "out", "--participant-label", "01") == 65
    assert f"{first.name} has changed" in capsys.readouterr().err
    assert tools("calibrate", root / "bids", tmp_path / "empty") == 65
    assert not (root / "out/calibration").exists()


def test_compare_without_a_reference_gives_values_agreement_and_recovery(tmp_path):
    grid = Grid((44, 44, 44), (2, 2, 2))
    mask, labels = (
        ball(grid.shape, (22,) * 3, 20),
        7 * ball(grid.shape, (15, 22, 22), 4) + 9 * ball(grid.shape, (29, 22, 22), 3),
    )
    field = api.forward_field(0.01 * labels, grid) + np.random.default_rng(0).normal(0, 0.001, grid.shape)
    volumes = {"field": field * mask, "mask": mask, "labels": labels}
    files = {
        name: save(tmp_path / f"{name}.nii", np.float32(own), np.diag([2, 2, 2, 1])) for name, own in volumes.items()
    }
    flags = ("--mask", files["mask"], "--labels", files["labels"], "--inversion", "tkd", "tv", "rts", "--nprocs", 1)
    assert tools("compare", files["field"], *flags, "-o", tmp_path / "out") == 0
    regions = table(tmp_path / "out/regions.tsv").set_index(["method", "name"])
    assert regions["mean"]["tv"].tolist() == pytest.approx([0.07, 0.09], rel=0.1)
    # A ball has the same power in every direction, and TKD's mean response over them is 0.82.
    assert regions.recovery["tkd"].tolist() == pytest.approx([0.8, 0.8], abs=0.06)
    assert (regions.recovery["tv"] > regions.recovery["tkd"]).all()
    assert table(tmp_path / "out/comparison.tsv").difference_from_others.between(1, 60).all()
    page = in_browser(tmp_path / "out/comparison.html", "return document.body.innerText")
    assert "label 9" in page and "Share of a planted change" in page
