"""Scans that could give a plausible but wrong map: each gets the right one, or a warning."""

import json

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft
from support import (
    QUICK,
    assert_valid_bids,
    ball,
    chimap,
    data,
    error_percent,
    one,
    qsmprep,
    save,
    sidecar,
    table,
    tools,
    truth,
)

from qsmprep import api
from qsmprep.dataset.names import derivative_names, entities_of, joined
from qsmprep.dataset.reading.atlas_files import load_t1w
from qsmprep.inversion.problem import Problem
from qsmprep.inversion.wiener import rough_map
from qsmprep.phase.sign import sign_evidence
from qsmprep.phase.zero_filling import acquired_shape
from qsmprep.physics.morphology import erode
from qsmprep.physics.resizing import enlarged
from qsmprep.stages.b0 import check_b0
from qsmprep.stages.background import TissueField
from qsmprep.stages.result import Space

TURNED = nib.affines.from_matvec(np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]]))


def chi_of(result):
    return result.chimap.get_fdata()


def test_calcifications_and_little_iron_never_flip_the_sign(fine_head, fine_study):
    brain, rng = truth(fine_study, "desc-brain_mask") > 0, np.random.default_rng(0)
    spots = np.any([ball(brain.shape, centre, 1.75) for centre in rng.choice(np.argwhere(erode(brain, 8)), 30)], axis=0)
    scan = fine_head.plus(-0.7 * np.maximum(truth(fine_study), 0), 0).plus(-0.4 * spots)
    assert scan.reconstruct(inversion="tkd").sidecar["PhaseSign"] == "positive"
    warnings = scan.echoes(3).reconstruct(inversion="tkd", phase_sign="positive").warnings
    assert not any("probably wrong" in warning for warning in warnings)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_single_echo_tells_its_sign(fine_head, sign):
    facts = fine_head.with_phase(sign * fine_head.phase).echoes(3).reconstruct(inversion="tkd").sidecar
    assert (facts["PhaseSign"], facts["PhaseSignSource"]) == ("positive" if sign > 0 else "negative", "data")


def test_a_real_field_tells_its_sign_and_its_b0(real_data):
    field, mask, magnitude = (
        data(real_data / f"challenge2016/{name}.nii.gz") for name in ("field", "mask", "magnitude")
    )
    grid, inside = api.Grid(field.shape, (1.06,) * 3), mask > 0
    chi, darkness = rough_map(Problem(field, inside, grid)), -np.log(magnitude + 1e-9)
    assert [sign_evidence(sign * chi, inside, inside & False, darkness, grid).verdict for sign in (1, -1)] == [1, -1]
    tissue = TissueField(Space(grid, np.diag([1.06, 1.06, 1.06, 1])), field, inside)
    assert check_b0(tissue).facts["B0MismatchDegrees"] < 3


def test_one_protocol_with_two_signs_is_flagged(head, tmp_path, capsys):
    head.write(tmp_path / "in", "01", Manufacturer="GE")
    head.with_phase(-head.phase).write(tmp_path / "in", "02", Manufacturer="GE")
    assert qsmprep(tmp_path / "in", tmp_path / "out", "participant", *QUICK) == 0
    assert "positive in sub-01; negative in sub-02" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("echoes", [(3,), (0, 1, 2, 3, 4)], ids=["one echo", "the later echoes"])
def test_an_open_fringe_line_is_passed_over_and_named(fine_head, echoes):
    scan, (x, y, _) = fine_head.echoes(*echoes), np.indices(fine_head.grid.shape)
    vortex = np.arctan2(y - 45.7, x - 53.3) * (np.array(echoes) > 0)[:, None, None, None]
    result, clean = (own.reconstruct(inversion="tv") for own in (scan.with_phase(scan.phase + vortex), scan))
    assert (result.sidecar["OpenFringeLines"], clean.sidecar["OpenFringeLines"]) == (True, False)
    assert "singularity" in result.warnings[0] and "Laplacian" in result.methods
    away = (np.hypot(y - 45.7, x - 53.3) > 5) & (chi_of(result) != 0) & (chi_of(clean) != 0)
    assert error_percent(chi_of(result), chi_of(clean), away) < 50


def test_a_map_far_from_any_brains_gets_a_warning(head):
    result = head.but(times=tuple(time / 12 for time in head.times)).reconstruct(inversion="tv")
    assert any("far outside what brains give (its spread" in warning for warning in result.warnings)
    assert result.sidecar["MapSpreadPpm"] > 0.07


@pytest.mark.parametrize(
    ("options", "metadata"),
    [
        ({"b0_direction": (0, 1, 0)}, {}),
        ({}, {"B0DirectionRAS": [0, -1, 0]}),
        ({}, {"B0_dir": [0, 0, 1]}),
        ({}, {"B0_dir": [0, 1, 0]}),
    ],
    ids=["flag", "world axes", "voxel axes", "B0_dir in world axes"],
)
def test_a_mouse_with_a_turned_header_gets_the_right_map(head, small_study, tmp_path, options, metadata):
    paths = head.but(affine=np.diag([0.06, 0.06, 0.06, 1]) @ TURNED @ head.affine).write(tmp_path, "01", **metadata)
    result = api.reconstruct(paths[0], **options)
    assert error_percent(chi_of(result), truth(small_study)) < 65
    assert not any("cone" in warning for warning in result.warnings)


def test_a_header_that_the_field_contradicts_is_warned_of(head, small_study, tmp_path, capsys):
    (warning, *_) = head.but(affine=TURNED @ head.affine).reconstruct(inversion="tkd").warnings
    assert warning.endswith("--b0-direction 0 1 0.")
    files = [
        save(tmp_path / f"{name}.nii", truth(small_study, name), TURNED @ head.affine)
        for name in ("desc-local_fieldmap", "desc-brain_mask")
    ]
    for flags in ((), ("--b0-direction", 0, -1, 0)):
        assert (
            tools("invert", files[0], "--mask", files[1], "--inversion", "tv", "-o", tmp_path / "chi.nii", *flags) == 0
        )
        assert ("magic-angle cone" in capsys.readouterr().err) == (not flags)
    assert error_percent(nib.load(tmp_path / "chi.nii").get_fdata(), truth(small_study)) < 40


def zero_filled(signal, shape):
    spectrum = fft.fftshift(fft.fftn(signal, axes=(-3, -2, -1), norm="forward"), axes=(-3, -2, -1))
    before = [new // 2 - old // 2 for old, new in zip(signal.shape[-3:], shape, strict=True)]
    padding = [(b, new - old - b) for b, old, new in zip(before, signal.shape[-3:], shape, strict=True)]
    padded = np.pad(spectrum, [(0, 0)] * (signal.ndim - 3) + padding)
    return fft.ifftn(fft.ifftshift(padded, axes=(-3, -2, -1)), axes=(-3, -2, -1), norm="forward")


@given(st.tuples(*[st.integers(20, 31)] * 3), st.tuples(*[st.sampled_from([1, 1.5, 2])] * 3), st.booleans())
def test_the_acquired_matrix_is_found(shape, factors, partial_fourier):
    rng = np.random.default_rng(0)
    spectrum = fft.fftn(ball(shape, np.divide(shape, 2), 8) + 0.03 * rng.normal(size=(*shape, 2)) @ [1, 1j])
    spectrum[:, fft.fftfreq(shape[1]) < -0.3] *= not partial_fourier
    stored = zero_filled(fft.ifftn(spectrum), [round(n * f) for n, f in zip(shape, factors, strict=True)])
    found = acquired_shape(np.abs(stored), np.angle(stored).round(3))
    assert np.abs(np.subtract(found, shape)).max() <= partial_fourier


def test_a_zero_filled_scan_gives_the_plain_scans_map(head, tmp_path):
    signal = zero_filled(head.magnitude * np.exp(1j * head.phase), [2 * n for n in head.grid.shape])
    stored = head.but(
        magnitude=np.abs(signal), phase=np.angle(signal), affine=head.affine @ np.diag([0.5, 0.5, 0.5, 1])
    )
    result, plain = stored.reconstruct(), head.reconstruct()
    assert result.chimap.shape == result.r2star.shape == signal.shape[1:]
    assert error_percent(chi_of(result)[::2, ::2, ::2], chi_of(plain)) < 2
    np.testing.assert_array_equal(chi_of(result) != 0, result.qsm_mask.get_fdata() > 0)
    assert "zero-filled" in result.notes[0]


def test_enlarging_follows_a_smooth_map():
    def wave(shape):
        return (2 + np.sin(2 * np.pi * np.indices(shape)[0] / shape[0])).astype(np.float32)

    np.testing.assert_allclose(enlarged(wave((20, 4, 4)), (50, 8, 4))[3:-6], wave((50, 8, 4))[3:-6], atol=2e-3)


@pytest.mark.slow
def test_older_and_rarer_names_give_valid_outputs(head, tmp_path, capsys):
    root, out, single = tmp_path / "in", tmp_path / "out", head.echoes(2)
    for flip, mt in ((1, "off"), (2, "on")):
        single.write(root, "mpm", name=f"{{sub}}_acq-PDw_echo-1_flip-{flip}_mt-{mt}_part-{{part}}_MPM")
    single.write(root, "mp2rage", name="{sub}_inv-2_part-{part}_MP2RAGE")
    head.write(root, "mp2rage", name="{sub}_inv-1_echo-{echo}_part-{part}_MP2RAGE")
    single.write(root, "old", name="{sub}_part-{part}_T2star", parts=("mag", "pha"))
    single.write(root, "acq", name="{sub}_acq-{part}_GRE")
    assert qsmprep(root, out, "participant", *QUICK) == 0
    scans = ["sub-mpm_acq-PDwFlip1MtOff", "sub-mpm_acq-PDwFlip2MtOn", "sub-mp2rage_acq-Inv2", "sub-old", "sub-acq"]
    assert all(np.array_equal(chimap(out, scan), chimap(out, "sub-old")) for scan in scans)
    (skipped,) = (line for line in capsys.readouterr().out.splitlines() if line.startswith("Skipped"))
    assert "and 7 more" in skipped
    assert_valid_bids(out)


labels = st.sampled_from(["1", "Flip1", "on", "On"])


@given(st.lists(st.dictionaries(st.sampled_from(["acq", "flip", "mt", "inv", "dir", "run"]), labels)))
def test_output_names_are_valid_and_never_collide(extras):
    scans = [{"sub": "01", **entities} for entities in extras]
    names = derivative_names(scans)
    assert len(set(names.values())) == len({joined(scan) for scan in scans})
    assert all(set(entities_of(name)) <= {"sub", "acq", "run"} for name in names.values())
    assert all(names[joined(scan)] == joined(scan) for scan in scans if set(scan) <= {"sub", "acq", "run"})


def test_a_mask_that_is_passed_over_is_named(small_study, tmp_path):
    for name in ("space-MNI152NLin2009cAsym_desc-brain_mask", "run-7_desc-brain_mask", "desc-head_mask"):
        save(tmp_path / f"sub-01/anat/sub-01_{name}.nii", np.ones((2, 2, 2), np.uint8), np.eye(4))
    (warning,) = api.reconstruct(
        one(small_study / "sub-01", "*1_part-mag*.gz"), derivatives=tmp_path, inversion="tkd"
    ).warnings
    assert warning.count("_mask.nii was passed over") == 3


@pytest.mark.slow
def test_a_mask_on_the_t1w_grid_follows_the_head(simulated, tmp_path):
    study = simulated("--voxel-size", 3, "--t1w", "--seed", 2)
    brain, t1w = truth(study, "desc-brain_mask") > 0, nib.load(one(study, "*T1w.nii.gz"))
    save(tmp_path / "sub-01/anat/sub-01_space-T1w_desc-brain_mask.nii", brain.astype(np.uint8), t1w.affine)
    result = api.reconstruct(one(study / "sub-01", "*1_part-mag*.gz"), derivatives=tmp_path, inversion="tkd")
    assert (result.brain_mask.get_fdata() != brain).sum() < 0.03 * brain.sum()
    assert "on the T1-weighted image" in result.methods


@pytest.mark.slow
def test_lesion_labels_on_the_t1w_grid_follow_the_head(simulated, tmp_path):
    study = simulated("--voxel-size", 3, "--t1w", "--seed", 2)
    iron, t1w = truth(study) > 0.1, nib.load(one(study, "*T1w.nii.gz"))
    save(tmp_path / "own/sub-01/anat/sub-01_space-T1w_desc-lesion_dseg.nii", iron.astype(np.uint8), t1w.affine)
    assert qsmprep(study, tmp_path / "out", "participant", *QUICK, "--lesion-masks", "-d", tmp_path / "own") == 0
    (mean,), chi = table(one(tmp_path / "out", "*seg-lesions*stats.tsv"))["mean"], chimap(tmp_path / "out")
    assert mean == pytest.approx(chi[iron & (chi != 0)].mean(), rel=0.02)


@pytest.mark.parametrize("value", [0, 7, np.nan])
def test_a_blank_t1w_is_set_aside_by_name(tmp_path, value):
    t1w = load_t1w(save(tmp_path / "sub-01_T1w.nii", np.full((8, 8, 8), value, np.float32), np.eye(4)))
    assert t1w.image is None and "sub-01_T1w.nii is blank" in t1w.fault


def test_no_reference_is_said_to_equal_the_whole_brain(small_study, tmp_path):
    assert qsmprep(small_study, tmp_path, "participant", *QUICK, "--reference", "none") == 0
    chi = chimap(tmp_path)
    assert abs(chi[chi != 0].mean()) < 1e-6 and sidecar(tmp_path)["Reference"] == "none"
    assert (
        "equal those referenced to the whole brain"
        in json.loads(one(tmp_path, "*record.json").read_text())["methods"][-1]
    )
