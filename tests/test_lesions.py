"""Bleeds, calcifications, tumours, implants and sinuses: what stays in the masks, and what it reads."""

import re

import numpy as np
import pytest
from support import QUICK, ball, data, error_percent, one, qsmprep, sidecar, truth

from qsmprep import api
from qsmprep.inversion import strong_sources
from qsmprep.inversion.problem import Problem
from qsmprep.inversion.suspects import Suspects, small_sources
from qsmprep.masking.outline import without_skull_base
from qsmprep.physics.morphology import dilate, erode, smooth
from qsmprep.simulation.head import make_head
from qsmprep.simulation.signal import Protocol, acquire, total_field
from qsmprep.stages import field_fit

# Millimetres from the brain's centre, radius, and ppm.
LESIONS = {
    "14 mL under the cortex": ((30, -22, 28), 15, 1.0),
    "putamen": ((26, 8, -2), 15, 1.0),
    "60 mL": ((-30, -15, 18), 24, 1.5),
    "1 mL": ((48, 0, 25), 6.3, 1.5),
    "cerebellum": ((25, -45, -36), 13, 1.0),
    "calcification": ((-30, 35, 25), 12, -0.5),
}


@pytest.fixture(scope="module")
def brain(fine_study):
    return truth(fine_study, "desc-brain_mask") > 0


@pytest.fixture(scope="module")
def healthy(fine_head):
    return fine_head.reconstruct()


def sphere(brain, centre_mm, radius_mm):
    return ball(brain.shape, np.argwhere(brain).mean(axis=0) + np.divide(centre_mm, 2), radius_mm, (2, 2, 2)) & brain


def assert_kept(result, lesion):
    assert result.brain_mask.get_fdata()[lesion].mean() >= 0.9
    assert result.qsm_mask.get_fdata()[lesion].mean() >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("name", LESIONS)
def test_a_strong_source_stays_reads_true_and_hardly_streaks(fine_head, brain, healthy, name):
    centre, radius, ppm = LESIONS[name]
    lesion = sphere(brain, centre, radius)
    result = fine_head.plus(ppm * lesion).with_noise(0.01).reconstruct()
    assert_kept(result, lesion)
    chi, before = result.chimap.get_fdata(), healthy.chimap.get_fdata()
    assert chi[lesion & (chi != 0)].mean() == pytest.approx(ppm, rel=0.25)
    assert (chi - before)[(chi != 0) & (before != 0) & ~dilate(lesion, 2)].std() < 0.02 * abs(ppm)
    (warning,) = result.warnings
    assert float(warning.split(": ")[1].split(" mL")[0]) == pytest.approx(lesion.sum() * 0.008, rel=0.2)
    assert result.sidecar["PhaseSignSource"] == "data"


def test_many_microbleeds_are_counted_and_leave_the_rest_of_the_map_as_it_was(fine_head, brain, fine_study, healthy):
    centres = np.random.default_rng(5).choice(np.argwhere(erode(brain, 5)), 40)
    bleeds = np.any([ball(brain.shape, centre, 1.3) for centre in centres], axis=0)
    result = fine_head.plus(1.0 * bleeds, 150).reconstruct()
    chi, before = result.chimap.get_fdata(), healthy.chimap.get_fdata()
    away = (chi != 0) & (before != 0) & ~dilate(bleeds, 2)
    assert error_percent(chi, truth(fine_study), away) < error_percent(before, truth(fine_study), away) + 4
    assert chi[bleeds].mean() == pytest.approx(1, rel=0.15)
    (warning,) = result.warnings
    assert 36 <= int(re.search(r"(\d+) candidate microbleeds", warning)[1]) <= 40


@pytest.mark.parametrize(
    ("ppm", "length_mm", "found"), [(0.8, 0, True), (-0.8, 0, True), (0.8, 12, False), (0.3, 0, False)]
)
def test_only_a_round_body_beyond_venous_blood_is_a_small_source(ppm, length_mm, found):
    grid = api.Grid((48, 48, 48))
    x, y, z = grid.coordinates()
    body, mask = np.maximum(abs(x) - length_mm, 0) ** 2 + y**2 + z**2 < 2**2, ball(grid.shape, (24,) * 3, 22)
    field = api.forward_field(ppm * body, grid) + 0.01 * x + 1e-3 * (y**2 - z**2)
    assert small_sources(field, mask, grid, 1.0)[body].any() == found


def test_a_bleed_is_kept_in_a_single_echo(fine_head, brain):
    lesion = sphere(brain, (30, -22, 28), 15)
    result = fine_head.plus(1.0 * lesion).with_noise(0.01).echoes(3).reconstruct()
    assert_kept(result, lesion)
    assert result.chimap.get_fdata()[lesion].mean() == pytest.approx(1, rel=0.25)


@pytest.mark.parametrize(("ppm", "fine_solves"), [(0.8, 1), (0.15, 0)])
def test_on_a_fine_grid_only_a_real_source_gets_a_fine_solve(monkeypatch, ppm, fine_solves):
    grid, solved, solve = api.Grid((72, 72, 72), (0.6,) * 3), [], strong_sources._flattened
    lesion, mask = (ball(grid.shape, (36, 36, 36), mm, grid.voxel_size) for mm in (5.5, 21))
    monkeypatch.setattr(strong_sources, "_flattened", lambda *given: solved.append(given[2]) or solve(*given))
    problem = Problem(api.forward_field(ppm * lesion, grid) * mask, mask, grid)
    found = strong_sources.find_strong_sources(problem, Suspects([np.s_[:, :, :]], 1.0))
    assert [own.voxel_size[0] for own in solved] == pytest.approx([1.2] + [0.6] * fine_solves)
    assert found[lesion].mean() == pytest.approx(ppm, rel=0.15) if fine_solves else found is None


def test_a_dark_tumour_is_kept_and_is_no_source(fine_head, brain):
    tumour = sphere(brain, (-40, 10, 25), 18)
    result = fine_head.but(magnitude=fine_head.magnitude * np.where(tumour, 0.35, 1)).reconstruct(inversion="tv")
    assert_kept(result, tumour)
    assert result.warnings == []


def test_a_healthy_head_raises_no_alarm_and_keeps_its_nuclei(fine_study, healthy):
    assert healthy.warnings == []
    assert healthy.qsm_mask.get_fdata()[np.isin(truth(fine_study, "dseg") % 100, (1, 2, 5, 6, 7, 8, 9))].mean() > 0.97


def test_an_electrodes_track_is_named_and_drawn(fine_head, brain, tmp_path):
    x, y, z = np.indices(brain.shape) - np.argwhere(brain).mean(axis=0)[:, None, None, None]
    track = (np.hypot(x - 10, y - 5) < 2) & (z > 0)
    fine_head.but(magnitude=fine_head.magnitude * ~track).with_noise(0.01).write(tmp_path / "in", "01")
    assert qsmprep(tmp_path / "in", tmp_path / "out", "participant", *QUICK, "--report") == 0
    (warning,) = sidecar(tmp_path / "out")["Warnings"]
    assert "leaves out" in warning and " mL at (" in warning
    assert 0.5 < sidecar(tmp_path / "out")["LeftOutMl"] / (0.008 * (track & brain).sum()) < 3
    assert one(tmp_path / "out", "*desc-lesions.png").exists()


def test_a_real_haemorrhage_streaks_less_than_with_tkd(real_data):
    field, mask = (data(real_data / "haemorrhage" / f"{name}.nii.gz") for name in ("field", "mask"))
    grid, box = api.Grid((150, 150, 50), (0.86, 0.86, 2)), np.s_[60:210, 50:200, 8:58]
    chi, streaky = (api.invert(field[box], mask[box] > 0, grid, method).chi for method in ("hybrid", "tkd"))
    bleed = smooth(streaky, grid, 1) > 0.3
    assert 0.5 < chi[bleed].mean() < 1.1
    around = dilate(bleed, 8) & ~dilate(bleed, 2)
    assert np.percentile(chi[around], 2) > 0.8 * np.percentile(streaky[around], 2)


def test_leaving_out_a_sinus_at_the_edge_lightens_its_shadow(monkeypatch):
    rng, grid = np.random.default_rng(3), api.Grid((88, 104, 88), (2, 2, 2))
    head, protocol = make_head(grid, rng), Protocol()
    assert 5 < head.sinuses.sum() * 0.008 < 40
    (signal,) = acquire(head, total_field(head, grid), grid, protocol, rng)
    mask = head.brain | (head.sinuses & dilate(head.brain, 2))
    echoes = api.Echoes(np.abs(signal), np.angle(signal), head.affine, protocol.echo_times, 127.73, mask)
    chi = api.reconstruct(echoes, inversion="tv").chimap.get_fdata()
    monkeypatch.setattr(field_fit, "without_sinuses", lambda mask, *_: mask)
    shaded, valid = api.reconstruct(echoes, inversion="tv").chimap.get_fdata(), chi != 0
    assert valid[head.sinuses & mask].mean() < 0.1 < (shaded != 0)[head.sinuses & mask].mean()
    errors = ((own - head.chi - (own - head.chi)[valid].mean()) * valid for own in (chi, shaded))
    without, within = (smooth(error, grid, 3)[valid & dilate(head.sinuses, 8)].clip(max=0).mean() for error in errors)
    assert without > 0.5 * within


def test_bone_that_the_surface_bridges_leaves_the_brain_mask():
    grid = api.Grid((80, 80, 80), (2, 2, 2))
    outline, bone = ball(grid.shape, (40, 40, 40), 34), ball(grid.shape, (40, 50, 4), 10)
    ventricle = ball(grid.shape, (40, 40, 44), 6)
    mask = without_skull_base(outline, (outline & ~bone & ~ventricle) + np.float32(0.05), grid)
    assert mask[erode(bone) & outline].mean() < 0.1
    assert mask[outline & ~bone].mean() > 0.995
