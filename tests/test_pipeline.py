import shutil
import subprocess
import sys
import tomllib

import numpy as np
import pytest
import qsm_forward
from support import (
    QUICK,
    REPOSITORY,
    assert_valid_bids,
    chimap,
    command,
    data,
    error_percent,
    in_browser,
    one,
    qsmprep,
    sidecar,
    truth,
)

from qsmprep import api
from qsmprep.cli import app
from qsmprep.cli.common import settings_from
from qsmprep.interfaces import store
from qsmprep.methods import INVERSION
from qsmprep.networks.inputs import Features
from qsmprep.phase import average
from qsmprep.physics.grid import Grid
from qsmprep.settings import Settings
from qsmprep.settings.recipes import read_recipe
from qsmprep.stages.network import NetworkInput


@pytest.fixture(scope="module")
def study(simulated):
    return simulated("--voxel-size", 2)


@pytest.fixture(scope="module")
def default_run(study, tmp_path_factory):
    out = tmp_path_factory.mktemp("default")
    assert qsmprep(study, out, "participant", "--output-spaces", "MNI152NLin2009cAsym:res-2", "--nprocs", 1) == 0
    return out


def test_the_default_map_is_the_true_one(study, default_run):
    chi, valid = chimap(default_run, method="hybrid"), data(one(default_run, "*qsm_mask.nii.gz")) > 0
    assert error_percent(chi, truth(study)) < 45
    np.testing.assert_array_equal(chi != 0, valid)
    assert abs(chi[valid].mean()) < 1e-6
    assert error_percent(data(one(default_run, "*local_fieldmap.nii.gz")), truth(study, "desc-local_fieldmap")) < 65
    assert np.median(data(one(default_run, "*R2starmap.nii.gz"))[valid]) == pytest.approx(19, abs=3)


def test_the_sidecar_says_how_the_map_was_made(study, default_run):
    facts = sidecar(default_run, method="hybrid")
    expected = {
        "Units": "ppm",
        "Reference": "brain",
        "BackgroundRemoval": "vsharp",
        "PhaseSign": "positive",
        "PhaseSignSource": "data",
        "Warnings": [],
    }
    assert expected.items() <= facts.items()
    assert 0 < facts["FieldResidual"] < 0.8
    assert [(study / source.removeprefix("bids:raw:")).exists() for source in facts["Sources"]] == [True] * 10


def test_inputs_and_outputs_are_valid_bids(study, default_run):
    assert_valid_bids(study)
    assert_valid_bids(default_run)


def test_the_report_works_offline_and_tells_what_ran(default_run):
    page = in_browser(
        default_run / "sub-01.html",
        """return {images: [...document.images].map(i => i.naturalWidth > 500), text: document.body.textContent,
                   fetched: performance.getEntriesByType("resource").filter(r => !r.name.startsWith("data:"))}""",
    )
    assert page["images"] == [True] * 6
    assert page["fetched"] == []
    assert all(word in page["text"] for word in ("V-SHARP", "doi:10.1002/hbm.10062", "putamen_L", "simulated heads"))
    assert "RESHARP" not in page["text"]


def test_the_saved_recipe_repeats_the_run(small_study, tmp_path):
    flags = ("--background", "pdf", "--unwrap", "laplacian", "--mask-method", "threshold", "--reference", "none")
    assert qsmprep(small_study, tmp_path / "a", "participant", *QUICK, *flags) == 0
    assert (
        qsmprep(
            small_study,
            tmp_path / "b",
            "participant",
            "--config-file",
            one(tmp_path / "a", "recipe.toml"),
            "--nprocs",
            1,
        )
        == 0
    )
    np.testing.assert_array_equal(chimap(tmp_path / "a"), chimap(tmp_path / "b"))
    assert sidecar(tmp_path / "b")["BackgroundRemoval"] == "pdf"


def test_flags_override_the_recipe_in_every_spelling(tmp_path):
    (tmp_path / "r.toml").write_text(
        'unwrap = "laplacian"\nbackground = "pdf"\nno-report = true\nweights = "w.safetensors"', encoding="utf-16"
    )
    words = (
        f"in out participant --config-file {tmp_path}/r.toml --background resharp --report --n_cpus "
        "3 --mem_mb 2G --skip_bids_validator --participant_label sub-01 02"
    )
    assert settings_from(app.build_parser().parse_args(words.split())) == Settings(
        unwrap="laplacian",
        background="resharp",
        weights=(tmp_path / "w.safetensors",),
        nprocs=3,
        mem=2048,
        skip_bids_validation=True,
        participant_label=("01", "02"),
    )


@pytest.mark.slow
@pytest.mark.parametrize("recipe", sorted(REPOSITORY.glob("workflows/*.toml")), ids=lambda path: path.stem)
def test_each_recipe_runs(small_study, tmp_path, recipe):
    flags = ("--bids-filter-file", REPOSITORY / "bids_filter.json", "--atlas", "none", "--no-report", "--nprocs", 1)
    assert qsmprep(small_study, tmp_path, "participant", "--config-file", recipe, *flags) == 0
    assert set(read_recipe(recipe)["inversion"]) <= set(INVERSION)
    for method in tomllib.loads(recipe.read_text())["inversion"]:
        chi = chimap(tmp_path, method=method.replace("-", ""))
        assert np.corrcoef(chi[chi != 0], truth(small_study)[chi != 0])[0, 1] > 0.4, method


def test_the_papers_echo_average_rests_on_each_echos_own_unwrapping(study, monkeypatch):
    def chi(**options):
        file = one(study / "sub-01", "*echo-1_part-mag*.gz")
        return api.reconstruct(file, inversion="tv", **options).chimap.get_fdata()

    fitted, averaged = chi(), chi(unwrap="laplacian", echo_combination="average")
    assert 3 < error_percent(averaged, fitted) < 50
    assert error_percent(averaged, truth(study)) < 70
    monkeypatch.setattr(
        average, "echo_field", lambda phase, time, mhz, mask, *_: mask * phase / (2 * np.pi * mhz * time)
    )
    assert error_percent(chi(unwrap="laplacian", echo_combination="average"), averaged) > 50


@pytest.mark.slow
@pytest.mark.parametrize("b0", [(0, 0, 1), (0, 0.5, 0.866)])
def test_a_qsm_forward_data_set_runs_unchanged(tmp_path, b0):
    chi = qsm_forward.generate_susceptibility_phantom([64, 64, 64], 0, 0.005, [3, 3, 3, 5], [0.05, 0.1, 0.2, 0.5])
    acquisition = qsm_forward.ReconParams(subject="1", peak_snr=100, random_seed=1, B0_dir=np.array(b0))
    qsm_forward.generate_bids(qsm_forward.TissueParams(chi=chi), acquisition, str(tmp_path / "bids"))
    assert (
        qsmprep(tmp_path / "bids", tmp_path / "out", "participant", "--inversion", "hybrid", "tv", "--nprocs", 1) == 0
    )
    true = data(one(tmp_path / "bids/derivatives", "*_Chimap.nii"))
    for method in ("hybrid", "tv"):
        ours = chimap(tmp_path / "out", "sub-1", method)
        assert np.polyfit(true[ours != 0], ours[ours != 0], 1)[0] == pytest.approx(1, abs=0.2)


def test_the_real_head_gives_a_plausible_map_and_no_alarm(real_data, tmp_path):
    assert qsmprep(real_data / "philips", tmp_path, "participant", "--atlas", "CIT168", "--nprocs", 1) == 0
    chi, labels = chimap(tmp_path, method="hybrid"), data(one(tmp_path, "*dseg.nii.gz"))
    assert np.isfinite(chi).all()
    assert 0.05 < chi[np.isin(labels, (5, 6, 105, 106))].mean() < 0.3
    assert sidecar(tmp_path, method="hybrid")["Warnings"] == []
    assert_valid_bids(tmp_path)


@pytest.fixture
def stand_in_bet(tmp_path, monkeypatch, small_study):
    """FSL is not ours to install, so this checks only how it is called and how its answer is read."""
    script = tmp_path / "fsl/bin/bet"
    script.parent.mkdir(parents=True)
    shutil.copy(one(small_study / "derivatives", "*brain_mask.nii.gz"), tmp_path / "mask.nii.gz")
    script.write_text(f'#!/bin/sh\necho "$@" > {tmp_path}/called\ncp {tmp_path}/mask.nii.gz "$2_mask.nii.gz"\n')
    script.chmod(0o755)
    monkeypatch.setenv("FSLDIR", str(tmp_path / "fsl"))


def test_fsl_bet_is_called_through_fslpy(small_study, tmp_path, stand_in_bet):
    assert (
        subprocess.run(
            command(small_study, tmp_path / "out", "participant", *QUICK, "--mask-method", "fsl-bet"), check=False
        ).returncode
        == 0
    )
    assert {"-m", "-f", "0.5"} <= set((tmp_path / "called").read_text().split())
    np.testing.assert_array_equal(
        data(one(tmp_path / "out", "*brain_mask.nii.gz")), truth(small_study, "desc-brain_mask")
    )


def test_fsls_own_error_is_quoted(small_study, tmp_path, stand_in_bet):
    (tmp_path / "fsl/bin/bet").write_text("#!/bin/sh\necho 'Image Exception: no licence' >&2\nexit 1\n")
    words = command(small_study, tmp_path / "out", "participant", *QUICK, "--mask-method", "fsl-bet")
    assert "Image Exception: no licence" in subprocess.run(words, capture_output=True, text=True, check=False).stderr


def test_fsl_bet_without_fsl_names_the_alternative(small_study, tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("FSLDIR", raising=False)
    assert qsmprep(small_study, tmp_path, "participant", "--mask-method", "fsl-bet") == 64
    assert "--mask-method bet" in capsys.readouterr().err


def test_loading_the_default_network_does_not_import_the_compiler():
    check = (
        "import sys; from qsmprep.networks import weightfile as w; w.load_network(w.shipped_weights('hybrid')); "
        "print(*{'torch', 'torch._dynamo'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", check], capture_output=True, text=True).stdout == "torch\n"


def test_a_networks_stored_input_is_read_without_pytorch(tmp_path):
    """Every step that writes a sidecar reads it, for its findings."""
    mask = np.ones((4, 4, 4), bool)
    store.save(NetworkInput((Features(np.ones((1, *mask.shape)), mask, Grid(mask.shape)),)), tmp_path / "input")
    check = (
        "import sys; from qsmprep.interfaces.store import load; "
        "print(load(sys.argv[1], object).parts[0].channels.sum(), 'torch' in sys.modules)"
    )
    words = [sys.executable, "-c", check, tmp_path / "input"]
    assert subprocess.run(words, capture_output=True, text=True).stdout == "64.0 False\n"


def test_help_imports_no_heavy_library():
    check = (
        "import sys, qsmprep.cli.app, qsmprep.cli.tools; print(*{'numpy', "
        "'nipype', 'torch', 'bids'} & set(sys.modules))"
    )
    assert (
        subprocess.run([sys.executable, "-c", check], capture_output=True, text=True, check=True).stdout.strip() == ""
    )
