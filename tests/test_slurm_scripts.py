"""What `qsmprep-tools slurm` writes, read and run without SLURM."""

import re
import shlex
import subprocess

import numpy as np
import pytest
from support import RawScan, new_dataset, one, tools

from qsmprep.execution.slurm.cluster import minutes_of
from qsmprep.group.needs import GroupSize
from qsmprep.settings.recipes import read_recipe

SUBJECTS = [f"{number:02d}" for number in range(1, 8)]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Only the headers are read."""
    root, volumes = new_dataset(tmp_path_factory.mktemp("seven")), np.ones((2, 32, 32, 32), np.float32)
    for subject in SUBJECTS:
        RawScan(volumes, volumes, np.diag([4.0, 4, 4, 1]), (0.004, 0.012)).write(root, subject)
    rows = (f"sub-{subject}\t{'abc'[number % 3]}\t{20 + number}\n" for number, subject in enumerate(SUBJECTS))
    (root / "participants.tsv").write_text("participant_id\tgroup\tage\n" + "".join(rows))
    return root


def directives(study, out, *options):
    assert tools("slurm", study, out, "--inversion", "tkd", *options) == 0
    return {path.stem: dict(re.findall(r"#SBATCH --(.+?)=(.+)", path.read_text())) for path in out.rglob("*.sbatch")}


@pytest.mark.parametrize(
    ("text", "minutes"),
    [("90", 90), ("10:30", 11), ("1:00:00", 60), ("2-12", 3600), ("1-0:30", 1470), ("0-01:02:03", 63)],
)
def test_time_is_read_as_sbatch_reads_it(text, minutes):
    assert minutes_of(text) == minutes


def test_the_group_job_gets_the_resources_asked_for_and_its_options_by_recipe(study, tmp_path, capsys):
    options = ("--group-column", "group", "--reference", "csf", "--time", "0:05:00", "--nprocs", 3, "--mem", "6G")
    jobs = directives(study, tmp_path, *options)
    assert [(job["time"], job["cpus-per-task"], job["mem"]) for job in jobs.values()] == [("5", "3", "6144M")] * 2
    assert "minutes, and --time gives it 5" in capsys.readouterr().err
    words, recipe = shlex.split(one(tmp_path, "group.sbatch").read_text().splitlines()[-1]), one(tmp_path, "*.toml")
    assert words[words.index("group") + 1 :] == ["--config-file", str(recipe), "--nprocs", "3", "--mem", "6144"]
    assert read_recipe(recipe).items() >= {"group_column": "group", "reference": "csf"}.items()


@pytest.mark.parametrize(
    ("question", "contrasts"),
    [
        (("--group-column", "age"), 1),
        (("--group-column", "group"), 2),
        (("--formula", "group * age"), 4),
        (("--formula", "age + age^2 + group"), 2),
        (("--group-column", "not_filled_in_yet"), 1),
    ],
)
def test_the_group_jobs_time_follows_the_contrasts(study, tmp_path, question, contrasts):
    job = directives(study, tmp_path, *question, "--voxelwise", "--permutations", 10_000)["group"]
    size = GroupSize(len(SUBJECTS), 1, 2, contrasts, 10_000)
    assert int(job["time"]) == size.minutes() and int(job["mem"][:-1]) > size.memory_mb(1)


def test_the_group_job_covers_what_large_studies_were_measured_to_take():
    """The figures of docs/speed.md: 1,253 MB for 5,000 people, and 1.9 s for a permutation of 1,000."""
    assert 1253 < GroupSize(5000, 1, 2).memory_mb(1) < 2500 and GroupSize(5000, 1, 2).minutes() > 5000 * 0.8 / 60
    assert GroupSize(1000, 1, 2, 1, 1000).minutes() > 1000 * (0.8 + 1.9) / 60


def test_a_small_array_still_runs_every_subject_once(study, tmp_path):
    (image := tmp_path / "qsmprep.sif").touch()
    (runtime := tmp_path / "apptainer").write_text('#!/bin/sh\necho "$@"\n')
    runtime.chmod(0o755)
    job = directives(study, tmp_path / "out", "--max-array-size", 3, "--time", 10, "--container", image)["participant"]
    assert (job["array"], job["time"]) == ("0-2", "30")
    seen = []
    for task in range(3):
        environment = {"PATH": f"{tmp_path}:/usr/bin:/bin", "SLURM_ARRAY_TASK_ID": str(task)}
        printed = subprocess.check_output(["bash", one(tmp_path, "participant.sbatch")], env=environment, text=True)
        seen += printed.partition("--participant-label")[2].split()
    assert sorted(seen) == SUBJECTS


@pytest.mark.parametrize(
    ("option", "said"),
    [
        ("--sbatch=--array=0-4", "--max-array-size"),
        ("--sbatch=--arr=0-4", "--max-array-size"),
        ("--sbatch=-a0-4", "--max-array-size"),
        ("--time=1h", "1:30:00"),
        ("--time=0:00", "1:30:00"),
        ("--formula=r2star ~ group", "--r2star"),
        ('--partition=a"b', "double quotes"),
    ],
)
def test_a_refused_submission_writes_nothing(study, tmp_path, capsys, option, said):
    assert tools("slurm", study, tmp_path / "out", "--inversion", "tkd", option) == 64
    assert said in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_other_options_reach_sbatch(study, tmp_path):
    directives(study, tmp_path, "--sbatch=--account=lab", "--sbatch=-Aa")
    assert "sbatch --parsable --account=lab -Aa" in one(tmp_path, "submit.sh").read_text()
