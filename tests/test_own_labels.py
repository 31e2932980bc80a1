"""The user's own labels, and a person's sessions, through the command."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation
from support import ball, chimap, data, dice, one, qsmprep, save, sidecar, steps_run, table

from qsmprep.anatomy.guides import iron_contrast
from qsmprep.anatomy.linear import rigid
from qsmprep.anatomy.midway import View, to_midway
from qsmprep.dataset.images import load_volume
from qsmprep.physics.volume import Volume

OPTIONS = ("--inversion", "tkd", "--no-report", "--nprocs", 1)


@pytest.fixture
def study(finished_study, tmp_path, capsys):
    shutil.copytree(finished_study, tmp_path / "study")
    bids, out = tmp_path / "study/bids", tmp_path / "study/out"

    def run(*flags, code=0):
        assert qsmprep(bids, out, "participant", *OPTIONS, "--participant-label", "01", *flags) == code
        return "".join(capsys.readouterr())

    return bids, out, run


def drawn(out, folder, labels=None, affine=None):
    image = nib.load(one(out, "sub-01_desc-tkd_Chimap.nii.gz"))
    labels = 3 * ball(image.shape, np.array(image.shape) // 2, 3) if labels is None else labels
    path = folder / "sub-01/anat/sub-01_seg-nigra_dseg.nii.gz"
    return save(path, labels.astype(np.float32), image.affine if affine is None else affine)


def test_supplied_labels_are_measured_and_an_edit_is_noticed(study, tmp_path):
    bids, out, run = study
    path, flags = drawn(out, tmp_path / "mine"), ("--derivatives", tmp_path / "mine", "--atlas", "nigra")
    (tmp_path / "mine/seg-nigra_dseg.tsv").write_text("index\tname\n3\tnigra_L\n4\tnigra_R\n")
    assert "Warning" not in run(*flags)
    assert not {"mask", "invert_tkd", "register"} & {step for _, step in steps_run(out)}
    left, right = table(one(out, "*seg-nigra*stats.tsv")).to_dict("records")
    assert left["mean"] == pytest.approx(chimap(out, method="tkd")[data(path) == 3].mean(), abs=1e-7)
    assert (left["name"], right["voxels"]) == ("nigra_L", 0)
    drawn(out, tmp_path / "mine", np.roll(data(path), 2, 0))
    assert "measured again: --reference was brain" in run(*flags, "--reference", "nigra_L").replace(
        "the labels nigra has changed, ", ""
    )
    assert table(one(out, "*seg-nigra*stats.tsv"))["mean"][0] == pytest.approx(0, abs=1e-7)
    assert qsmprep(bids, out, "participant", *OPTIONS, *flags, "--participant-label", "02") == 0
    assert "no seg-nigra_dseg image" in " ".join(sidecar(out, "sub-02", "tkd")["Warnings"])


def test_labels_that_cannot_be_used_are_refused_by_name(study, tmp_path):
    _, out, run = study
    path, flags = drawn(out, tmp_path), ("--derivatives", tmp_path, "--atlas", "nigra")
    labels = data(path)
    assert "check the spelling" in run("--derivatives", tmp_path, "--atlas", "nigar", code=64)
    assert "needs --fs-subjects-dir" in run("--atlas", "aparc", code=64)
    for fault, changes in (
        ("is not a label image", {"labels": labels / 7}),
        ("marks no region", {"labels": 0 * labels}),
        ("is not on the grid", {"affine": np.eye(4)}),
    ):
        assert f"{drawn(out, tmp_path, **changes)} {fault}" in run(*flags, code=65)


def test_a_corrected_label_replaces_ours_but_another_runs_output_does_not(study, tmp_path):
    _, out, run = study
    earlier = shutil.copytree(out, tmp_path / "earlier", ignore=shutil.ignore_patterns("*_mask.nii.gz"))
    flags, path = ("--derivatives", earlier, "--atlas", "CIT168"), one(earlier, "sub-01_seg-CIT168_dseg.nii.gz")
    assert "in place of" not in run(*flags)
    labels = data(path)
    labels[labels == 101] = 1
    save(path, labels, nib.load(path).affine)
    assert "in place of qsmprep's own labels" in run(*flags)
    assert table(one(out, "sub-01_seg-CIT168*stats.tsv")).set_index("name").voxels["putamen_L"] == (labels == 1).sum()


def view(out, subject, matrix=None):
    chi = load_volume(one(out, f"sub-{subject}_desc-tkd_Chimap.nii.gz"))[0]
    chi = chi if matrix is None else Volume(chi.data, matrix @ chi.affine)
    return View(iron_contrast(chi, chi.data != 0), chi.data != 0)


def test_the_midway_space_is_half_way_and_leaves_out_another_person(finished_study):
    out, turn = finished_study / "out", Rotation.from_rotvec([14, -6, 9], degrees=True)
    moved = rigid(turn.as_matrix(), np.zeros(3), np.array([12.0, -30, 8]))
    matrices = to_midway({"a": view(out, "01"), "other": view(out, "02"), "b": view(out, "01", moved)})
    assert list(matrices) == ["a", "b"]
    np.testing.assert_allclose(matrices["b"] @ moved, matrices["a"], atol=0.1)
    np.testing.assert_allclose(
        Rotation.from_matrix(matrices["a"][:3, :3]).as_rotvec(), turn.as_rotvec() / 2, atol=0.003
    )


@pytest.mark.slow
def test_sessions_share_their_labels_and_fail_alone(head, small_study, tmp_path, capsys):
    bids, out = tmp_path / "bids", tmp_path / "out"
    putamen = data(one(small_study / "derivatives", "*dseg.nii.gz")) % 100 == 1

    def write(session, scan):
        scan.write(bids, "01", f"{{sub}}_ses-{session}_echo-{{echo}}_part-{{part}}_MEGRE", f"ses-{session}/anat")

    def run(*flags, code=0):
        assert qsmprep(bids, out, "participant", *OPTIONS, "--atlas", "CIT168", *flags) == code
        return "".join(capsys.readouterr())

    write(1, head)
    run()
    # The second session has more iron, and the scanner's origin lies elsewhere.
    moved = nib.affines.from_matvec(np.eye(3), (7, -11, 4)) @ head.affine
    write(2, head.plus(ndimage.gaussian_filter(0.05 * putamen, 0.4)).with_noise(0.01).but(affine=moved))
    write(3, head.but(magnitude=np.ones_like(head.magnitude)))
    printed = run(code=65)
    assert "sub-01_ses-1 is processed again" in printed and "2 of 3 finished" in printed
    assert ("sub-01_ses-1", "invert_tkd") not in steps_run(out)
    first, second = (data(one(out, f"*ses-{number}_seg-CIT168_dseg.nii.gz")) for number in (1, 2))
    assert dice(first % 100 == 1, second % 100 == 1) > 0.98 and dice(first % 100 == 1, putamen) > 0.75
    assert sidecar(out, "sub-01_ses-1", "tkd")["LabelledWith"] == ["sub-01_ses-2"]
    shutil.rmtree(bids / "sub-01/ses-3")
    assert "again" not in run()
    assert "sub-01_ses-2 is measured again" in run("--region-erosion", 1)
    assert "midway" not in {step for _, step in steps_run(out)}
    write(2, head)
    assert "sub-01_ses-1 is processed again: sub-01_ses-2_echo-1" in run("--dry-run")
