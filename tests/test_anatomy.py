import ants
import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from support import QUICK, RawScan, ball, chimap, data, dice, one, qsmprep, save, sidecar, table, tools, truth

from qsmprep.anatomy.atlases import built_in_atlas, indices_of, region_names
from qsmprep.anatomy.regions import NativeLabels, regional_values
from qsmprep.anatomy.warp import Warp, linear_map
from qsmprep.dataset.derivatives import FROM_TEMPLATE, TO_TEMPLATE
from qsmprep.dataset.reading.atlas_files import reference_atlas
from qsmprep.methods import ATLAS_SOURCES
from qsmprep.physics.grid import Grid

NUCLEI = ("caudate", "putamen", "pallidum", "substantia_nigra", "red_nucleus")


def mean_dice(ours, true, names=NUCLEI):
    sides = [
        [i for i in indices_of(region_names("CIT168"), name) if (i > 100) == right]
        for name in names
        for right in (False, True)
    ]
    return np.mean([dice(np.isin(ours, indices), np.isin(true, indices)) for indices in sides])


@pytest.mark.parametrize("name", ATLAS_SOURCES)
def test_left_regions_lie_on_the_left(name):
    atlas = built_in_atlas(name)
    voxels = np.argwhere(atlas.labels.data)
    indices, x = (atlas.labels.data[tuple(voxels.T)], nib.affines.apply_affine(atlas.labels.affine, voxels)[:, 0])
    assert {"putamen_L", "caudate_R"} <= set(atlas.regions.values())
    assert len(set(atlas.regions.values())) == len(atlas.regions)
    for index, region in atlas.regions.items():
        if region.endswith(("_L", "_R")):
            assert (x[indices == index].mean() < 0) == region.endswith("_L"), region


def test_regional_values_are_those_of_the_voxels():
    grid, rng = Grid((12, 12, 12), (1, 1, 2)), np.random.default_rng(0)
    labels, chi, valid = np.zeros(grid.shape, int), rng.normal(size=grid.shape), np.ones(grid.shape, bool)
    labels[:5, :5, :5], labels[6:], labels[:5, 6:] = 1, 2, 3
    valid[8:] = False
    native = NativeLabels(labels, {1: "whole", 2: "masked", 3: "cut", 4: "absent"}, {1: 1.0, 2: 1.0, 3: 0.3, 4: 0.0})
    whole, masked, cut, absent = regional_values(native, chi, valid, grid, r2star=2 * chi)
    own = chi[:5, :5, :5]
    assert [whole[key] for key in ("mean", "median", "sd", "volume_mm3", "r2star")] == pytest.approx(
        [own.mean(), np.median(own), own.std(ddof=1), 250, 2 * own.mean()]
    )
    assert [(row["mean"], row["coverage"]) for row in (masked, cut, absent)] == [
        (None, pytest.approx(1 / 3)),
        (None, 0.3),
        (None, 0),
    ]
    assert regional_values(native, chi, valid, grid, erosion_mm=1)[0]["mean"] == pytest.approx(chi[1:4, 1:4, :5].mean())


@pytest.fixture(scope="module")
def study(simulated):
    """Left-handed storage, a tilted head, a T1w from another position, and a bleed in the left putamen."""
    return simulated(
        "--voxel-size", 1.6, "--tilt", 20, "--storage", "coronal", "--t1w", "--lesion", -24, 0, 1, 3, 0.4, "--seed", 3
    )


@pytest.fixture(scope="module")
def run(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("anatomy")
    affine = np.diag([-2.0, 2, 2, 1])
    affine[:3, 3] = 90, -126, -72
    save(folder / "mine.nii.gz", (7 * ball((91, 109, 91), (58, 63, 36), 3)).astype(np.int16), affine)
    (folder / "mine.tsv").write_text("Index;Name\r\n0;background\r\n7;<b>spot</b>\r\n", encoding="utf-8-sig")
    flags = [
        "--inversion",
        "tv",
        "--atlas",
        "CIT168",
        "AAL",
        "AAL3",
        folder / "mine.nii.gz",
        "--output-spaces",
        "MNI152NLin2009cAsym",
        "anat",
        "res-native",
        "-w",
        folder / "work",
        "--nprocs",
        1,
    ]
    assert qsmprep(study, folder / "out", "participant", *flags, "--reference", "csf") == 0
    return folder / "out", flags


@pytest.mark.slow
def test_labels_match_the_true_nuclei(study, run):
    assert mean_dice(data(one(run[0], "*seg-CIT168_dseg.nii.gz")), truth(study, "dseg")) > 0.75
    assert sidecar(run[0])["RegistrationT1w"] == "sub-01_T1w.nii.gz"


@pytest.mark.slow
@pytest.mark.parametrize("atlas", ATLAS_SOURCES)
def test_a_left_lesion_is_reported_on_the_left(run, atlas):
    stats = table(one(run[0], f"*seg-{atlas}_desc-tv_stats.tsv")).set_index("name")
    assert list(stats.columns[:6]) == ["index", "mean", "median", "sd", "volume_mm3", "coverage"]
    assert stats["sd"]["putamen_L"] > 1.3 * stats["sd"]["putamen_R"]


@pytest.mark.slow
def test_the_users_atlas_is_measured_and_its_names_stay_text(run):
    (row,) = table(one(run[0], "*seg-mine_desc-tv_stats.tsv")).to_dict("records")
    assert (row["index"], row["name"]) == (7, "<b>spot</b>")
    assert row["mean"] > 0.06
    assert "&lt;b&gt;spot" in (run[0] / "sub-01.html").read_text()


@pytest.mark.slow
def test_ants_reads_the_transforms_both_ways(run):
    native, template = (
        ants.image_read(str(one(run[0], pattern)))
        for pattern in ("sub-01_desc-tv_Chimap.nii.gz", "*Asym_desc-tv_Chimap.nii.gz")
    )
    for target, source, name in ((template, native, TO_TEMPLATE), (native, template, FROM_TEMPLATE)):
        moved = ants.apply_transforms(target, source, [str(one(run[0], f"*{name}"))]).numpy()
        assert np.corrcoef(moved.ravel(), target.numpy().ravel())[0, 1] > 0.93


def test_a_warp_grown_over_a_grid_goes_on_as_its_affine_part():
    linear, affine = np.diag([1.1, 0.9, 1, 1]), np.diag([2.0, 2, 2, 1])
    linear[:3, 3] = 40, 0, -15
    whole = np.eye(4)
    whole[:3, 3] = -90
    warp = Warp.tabulate(linear_map(linear), (8, 8, 8), affine).extended((150, 150, 150), whole, linear)
    corners = np.array([[-90, -90, -90], [59, 59, 59]], np.float32).T
    np.testing.assert_allclose(warp(corners), linear_map(linear)(corners), atol=1e-3)


@pytest.mark.slow
def test_maps_in_the_other_spaces_hold_the_lesion_where_it_is(study, run):
    t1w, in_t1w = nib.load(one(study / "sub-01", "*T1w.nii.gz")), nib.load(one(run[0], "*space-T1w*Chimap.nii.gz"))
    assert in_t1w.shape == t1w.shape and np.allclose(in_t1w.affine, t1w.affine)
    assert (t1w.get_fdata()[in_t1w.get_fdata() != 0] > 0.1 * t1w.get_fdata().max()).mean() > 0.97
    coarse = nib.load(one(run[0], "*res-native*Chimap.nii.gz"))
    assert coarse.header.get_zooms() == pytest.approx((1.6,) * 3)
    blurred = ndimage.gaussian_filter(coarse.get_fdata(), 1)
    peak = coarse.affine @ (*np.unravel_index(blurred.argmax(), blurred.shape), 1)
    assert np.linalg.norm(peak[:3] - (-24, 0, 1)) < 7


@pytest.mark.slow
def test_the_added_regions_read_as_their_tissue_and_serve_as_references(run):
    means = table(one(run[0], "*seg-CIT168_desc-tv_stats.tsv")).set_index("name")["mean"]
    assert (
        means["dentate_nucleus_L"]
        > means["thalamus_L"]
        > max(means["frontal_white_matter_L"], means["corpus_callosum"])
    )
    asked = ("corpus_callosum", "frontal_white_matter", "substantia_nigra_compacta_L", "thalamus")
    assert [reference_atlas(name, ("CIT168", "AAL")) for name in asked] == ["CIT168"] * 3 + ["AAL"]
    assert indices_of(region_names("CIT168"), "substantia_nigra_compacta") == [7, 107]


@pytest.mark.slow
def test_references_are_zero_and_their_offsets_recorded(study, run, tmp_path):
    chi, ventricles = chimap(run[0]), truth(study, "dseg") % 100 == 20
    assert abs(chi[ventricles].mean()) < 0.005
    assert sidecar(run[0])["ReferenceOffsetPpm"] == pytest.approx(-chi[chi != 0].mean(), abs=1e-6)
    assert qsmprep(study, tmp_path, "participant", *run[1], "--reference", "caudate_R", "--no-report") == 0
    assert table(one(tmp_path, "*CIT168*stats.tsv")).set_index("name")["mean"]["caudate_R"] == pytest.approx(
        0, abs=1e-6
    )


@pytest.mark.slow
def test_a_thin_slab_registers_and_uncovered_regions_are_missing(simulated, tmp_path):
    study = simulated("--voxel-size", 1.6, "--slab", 40)
    assert qsmprep(study, tmp_path, "participant", *QUICK, "--atlas", "CIT168", "AAL") == 64
    assert qsmprep(study, tmp_path, "participant", "--inversion", "tv", "--no-report", "--nprocs", 1) == 0
    assert mean_dice(data(one(tmp_path, "*seg-CIT168_dseg.nii.gz")), truth(study, "dseg"), NUCLEI[:3]) > 0.75
    stats = table(one(tmp_path, "*AAL*stats.tsv")).set_index("name")
    assert stats["mean"].isna().equals(stats.coverage < 0.5)
    assert stats.coverage["postcentral_L"] < 0.3 < 0.9 < stats.coverage["pallidum_L"]


def test_label_is_repeatable_and_right(simulated, tmp_path):
    study = simulated("--voxel-size", 2)
    chi, mask = (one(study / "derivatives", pattern) for pattern in ("*Chimap.nii.gz", "*mask.nii.gz"))
    for name in ("a", "b"):
        assert (
            tools(
                "label", chi, "--mask", mask, "--atlas", "CIT168", "-o", tmp_path / f"{name}_dseg.nii.gz", "--nprocs", 1
            )
            == 0
        )
    assert (tmp_path / "a_dseg.nii.gz").read_bytes() == (tmp_path / "b_dseg.nii.gz").read_bytes()
    assert mean_dice(data(tmp_path / "a_dseg.nii.gz"), truth(study, "dseg")) > 0.8
    assert list(table(tmp_path / "a_dseg.tsv").columns) == ["index", "name"]


def test_label_refuses_what_is_not_a_brain(simulated, tmp_path, capsys):
    study = simulated("--voxel-size", 2)
    noise = save(
        tmp_path / "noise.nii",
        np.random.default_rng(0).standard_normal(truth(study).shape, np.float32),
        RawScan.read(study).affine,
    )
    assert (
        tools(
            "label",
            noise,
            "--mask",
            one(study / "derivatives", "*mask.nii.gz"),
            "-o",
            tmp_path / "x_dseg.nii.gz",
            "--nprocs",
            1,
        )
        == 65
    )
    assert "could not be registered" in capsys.readouterr().err


def test_label_on_a_real_brain(real_data, tmp_path):
    chi, mask, theirs = (real_data / f"brains/N002_{name}.nii.gz" for name in ("chi", "mask", "labels"))
    assert tools("label", chi, "--mask", mask, "-o", tmp_path / "x_dseg.nii.gz", "--nprocs", 1) == 0
    ours, theirs = data(tmp_path / "x_dseg.nii.gz"), data(theirs)
    scores = [
        dice(np.isin(ours, indices_of(region_names("CIT168"), name)), np.isin(theirs, (2 * i + 1, 2 * i + 2)))
        for i, name in enumerate(NUCLEI)
    ]
    assert np.mean(scores) > 0.65
