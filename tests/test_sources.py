"""A result knows what it was made from: nothing old passes for new, and nothing of the user's is lost."""

import json
import os
import shutil

import nibabel as nib
import numpy as np
import pytest
from support import chimap, data, one, qsmprep, sidecar, snapshot, steps_run, table

pytestmark = pytest.mark.slow

OPTIONS = ("--inversion", "tkd", "--no-report", "--nprocs", 1)
QUESTION = ("group", "--group-column", "group", "--no-report")
MASK = "sub-01/anat/sub-01_desc-brain_mask.nii.gz"


class Study:
    def __init__(self, root, capsys):
        self.bids, self.out, self._capsys = root / "bids", root / "out", capsys

    def run(self, *words, code=0):
        assert qsmprep(self.bids, self.out, *words) == code
        return "".join(self._capsys.readouterr())

    def first(self, *flags, code=0):
        spaces = ("--output-spaces", "MNI:res-2") * (not flags or flags[0] != "bare")
        options = OPTIONS[2:] if "--inversion" in flags else OPTIONS
        flags = [flag for flag in flags if flag != "bare"]
        return self.run("participant", *options, *spaces, "--participant-label", "01", *flags, code=code)

    def pooled(self):
        return sorted(set(table(self.out / "group/regional_values.tsv").scan))

    def replace_first_images(self):
        for path in self.bids.glob("sub-03/anat/*.nii.gz"):
            shutil.copyfile(path, self.bids / "sub-01/anat" / path.name.replace("sub-03", "sub-01"))

    def mend_mask(self):
        image = nib.load(self.out / MASK)
        mask = np.asarray(image.dataobj).copy()
        mask[:14] = 0
        nib.Nifti1Image(mask, image.affine, image.header).to_filename(self.out / MASK)
        return (self.out / MASK).read_bytes()


@pytest.fixture
def study(finished_study, tmp_path, capsys):
    """In another folder, and with other dates."""
    shutil.copytree(finished_study, tmp_path / "moved", copy_function=shutil.copyfile)
    return Study(tmp_path / "moved", capsys)


def test_a_study_that_has_moved_is_still_finished(study):
    before = snapshot(study.out / "sub-01")
    assert "finished" in study.first().splitlines()[1]
    assert snapshot(study.out / "sub-01") == before
    assert "Left out" not in study.run(*QUESTION)


def test_an_edit_that_keeps_size_and_date_is_noticed_and_named(study):
    path = one(study.bids / "sub-01", "*echo-2_part-phase*.nii.gz")
    assert "again" not in study.first()
    status, content = path.stat(), bytearray(path.read_bytes())
    # The time in gzip's header, so that the image can still be read.
    content[4] ^= 1
    path.write_bytes(content)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert f"sub-01 is processed again: {path.name} has changed" in study.first("--dry-run")


def test_only_the_sidecar_values_that_are_read_count(study):
    paths = list(study.bids.glob("sub-01/anat/*echo-3*.json"))
    for change, stale in (({"InstitutionName": "ours"}, False), ({"EchoTime": 0.015}, True)):
        for path in paths:
            path.write_text(json.dumps(json.loads(path.read_text()) | change))
        assert ("the images' sidecars" in study.first("--dry-run")) == stale
        assert ("Left out sub-01" in study.run(*QUESTION, "--dry-run")) == stale


def test_results_whose_images_are_gone_or_changed_are_named_and_not_pooled(study):
    study.replace_first_images()
    shutil.rmtree(study.bids / "sub-03/anat")
    printed = study.run(*QUESTION, "--pool-outdated")
    assert "sub-01 is pooled although" in printed and len(study.pooled()) == 6
    printed = study.run(*QUESTION, "--dry-run", "--group-column", "age")
    assert "Left out sub-01: out of date (sub-01_echo-1_part-mag_MEGRE.nii.gz has changed" in printed
    assert "Left out sub-03: out of date (sub-03_echo-1_part-mag_MEGRE.nii.gz is gone" in printed
    assert "4 scans of 4 people" in printed


def test_without_any_images_the_group_level_works(study):
    for folder in study.bids.glob("sub-*"):
        shutil.rmtree(folder)
    assert "Left out" not in study.run(*QUESTION) and len(study.pooled()) == 6


def test_images_that_were_all_renamed_do_not_pass_for_absent_raw_data(study):
    for path in study.bids.glob("sub-*/anat/*_echo-*"):
        path.rename(path.with_name(path.name.replace("_echo-", "_acq-new_echo-")))
    assert "Every result" in study.run(*QUESTION, code=65)


def test_what_the_user_adds_to_the_description_stays(study):
    path = study.out / "dataset_description.json"
    path.write_text(json.dumps(edited := json.loads(path.read_text()) | {"Name": "Iron", "Authors": ["A", "B"]}))
    study.first()
    assert json.loads(path.read_text()) | {"DatasetLinks": 0} == edited | {"DatasetLinks": 0}


def test_a_renamed_scan_counts_once_even_after_the_images_have_gone(study):
    for path in study.bids.glob("sub-01/anat/*"):
        path.rename(path.with_name(path.name.replace("sub-01", "sub-01_run-1")))
    assert "sub-01 is out of date" in study.first()
    for _ in ("with images", "without"):
        assert "Left out sub-01:" in study.run(*QUESTION)
        assert study.pooled() == ["sub-01_run-1", *(f"sub-0{number}" for number in range(2, 7))]
        for folder in study.bids.glob("sub-*"):
            shutil.rmtree(folder)


def test_another_methods_map_stays_only_while_the_images_are_the_same(study):
    before = chimap(study.out, method="tkd")
    study.first("--inversion", "tv")
    assert not {"total", "register"} & {step for _, step in steps_run(study.out)}
    np.testing.assert_array_equal(chimap(study.out, method="tkd"), before)
    assert "Left out" not in study.run(*QUESTION, "--inversion", "tkd")
    study.replace_first_images()
    study.first("--inversion", "tv")
    assert not list(study.out.glob("sub-01/anat/*tkd*"))
    study.first("bare", "--atlas", "none", "--field-strength", 2.89)
    assert not list(study.out.glob("sub-01/anat/*desc-tv*"))


def test_measuring_again_reuses_the_map_and_leaves_nothing_of_the_old_options(study, tmp_path):
    flags = ("bare", "--reference", "csf", "--atlas", "CIT168", "--region-erosion", 1)
    assert "sub-01 is measured again: --reference was brain" in study.first(*flags)
    assert not {"mask", "total", "invert_tkd", "register"} & {step for _, step in steps_run(study.out)}
    assert not [path for pattern in ("*AAL*", "*space-MNI*") for path in (study.out / "sub-01").rglob(pattern)]
    again, study.out = study.out, tmp_path / "fresh"
    study.first(*flags)
    np.testing.assert_allclose(chimap(again, method="tkd"), chimap(study.out, method="tkd"), atol=1e-7)
    ours, fresh = (table(one(out, "sub-01*stats.tsv")) for out in (again, study.out))
    np.testing.assert_allclose(ours[["mean", "voxels", "r2star"]], fresh[["mean", "voxels", "r2star"]], atol=1e-6)
    ours, fresh = (sidecar(out, method="tkd") for out in (again, study.out))
    assert list(ours) == list(fresh) and ours["Decisions"] == fresh["Decisions"]
    assert ours["ReferenceOffsetPpm"] == pytest.approx(fresh["ReferenceOffsetPpm"], abs=1e-7)


def test_a_new_atlas_leaves_the_map_as_it_is(study):
    path = one(study.out, "sub-01_desc-tkd_Chimap.nii.gz")
    before = path.read_bytes()
    study.first("--atlas", "AAL3")
    assert path.read_bytes() == before and len(table(one(study.out, "*AAL3*stats.tsv"))) == 166


@pytest.mark.parametrize("named", [False, True])
def test_a_mask_that_was_mended_in_the_output_folder_is_used_and_kept(study, named):
    flags, mended = ("--derivatives", study.out) * named, study.mend_mask()
    assert "Left out sub-01: out of date (its brain mask was edited" in study.run(*QUESTION, "--dry-run")
    assert "the edited brain mask is new" in study.first(*flags)
    assert (study.out / MASK).read_bytes() == mended
    assert not data(one(study.out / "sub-01", "*qsm_mask.nii.gz"))[:14].any()
    assert "again" not in study.run("participant", *OPTIONS, "--output-spaces", "MNI:res-2", *flags)
    assert "Left out" not in study.run(*QUESTION)


def test_a_mended_mask_of_other_images_is_set_aside(study):
    mended = study.mend_mask()
    study.replace_first_images()
    assert "moved to kept/" in study.first("--atlas", "none", "bare")
    assert one(study.out / "kept", "*.nii.gz").read_bytes() == mended
    assert sidecar(study.out, method="tkd")["MaskMethod"] == "bet"


def test_any_other_edited_file_is_set_aside(study):
    path = one(study.out, "sub-01_seg-AAL*stats.tsv")
    path.write_text(edited := path.read_text().replace("precentral_L", "my_region"))
    study.first("--atlas", "CIT168")
    assert not path.exists() and one(study.out / "kept", "*.tsv").read_text() == edited


def test_a_refused_or_failed_command_leaves_the_finished_results(study):
    before = snapshot(study.out, logs=True)
    assert "Nothing was changed" in study.first("--echo-times", 0.004, 0.009, code=65)
    assert snapshot(study.out, logs=True) == before
    before = snapshot(study.out / "sub-01")
    study.first("--coverage", 40, "--coverage-center", 900, code=65)
    assert snapshot(study.out / "sub-01") == before
    one(study.bids / "sub-01", "*echo-1_part-mag*.nii.gz").write_bytes(b"")
    study.first(code=65)
    assert "sub-01: failed" in study.run(*QUESTION, "--dry-run")


def test_a_second_question_leaves_nothing_of_the_first(study):
    study.run(*QUESTION[:-1], "--r2star", "--voxelwise", "--permutations", 20)
    notes = study.out / "group/notes.txt"
    notes.write_text("mine")
    (edited := one(study.out, "*CIT168*R2star_comparison.tsv")).write_text("my edit")
    study.run("group", "--group-column", "age", "--no-report", "--atlas", "CIT168")
    left = [path.name for path in (*study.out.glob("group/*"), *study.out.glob("group*.html"))]
    assert not [name for name in left if any(word in name for word in ("R2star", "statmap", "html", "AAL", "addict"))]
    assert notes.exists() and one(study.out / "kept", edited.name).read_text() == "my edit"


def test_scans_measured_with_two_versions_of_an_atlas_are_not_pooled(study, tmp_path):
    labels = np.zeros((40, 40, 40), np.int16)
    (tmp_path / "mine.tsv").write_text("index\tname\n1\tblock\n")
    for subjects, size in ((("01",), 20), (("02", "03", "04", "05", "06"), 30)):
        labels[:size] = 1
        nib.Nifti1Image(labels, np.eye(4)).to_filename(tmp_path / "mine.nii.gz")
        study.run("participant", *OPTIONS, "--atlas", tmp_path / "mine.nii.gz", "--participant-label", *subjects)
    assert "Left out sub-01: out of date (the atlas file mine.nii.gz has changed" in study.run(*QUESTION, "--dry-run")
    assert "not pooled" in study.run(*QUESTION, "--pool-outdated", code=65)
