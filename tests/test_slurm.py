import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from support import QUICK, chimap, command, one, qsmprep, tools

pytestmark = pytest.mark.slow

TOOLS = Path(sys.executable).with_name("qsmprep-tools")


def on_slurm(*words):
    """Runs a command on a fresh one-node cluster, waits for its jobs, and returns their accounting lines."""
    if not (shutil.which("slurmctld") and shutil.which("munged") and os.geteuid() == 0):
        pytest.skip("needs root, slurm-wlm and munge")
    with tempfile.TemporaryDirectory() as state:
        script = Path(__file__).with_name("slurm_node.sh")
        result = subprocess.run(
            ["unshare", "--net", "bash", script, state, *map(str, words)],
            capture_output=True,
            text=True,
            timeout=1500,
            check=False,
        )
        assert result.returncode == 0, (
            result.stdout + result.stderr + "".join(path.read_text() for path in Path(state).glob("*.log"))
        )
        lines = (Path(state) / "jobs.txt").read_text().splitlines()
    return [dict(word.split("=", 1) for word in line.split() if "=" in word) for line in lines]


def test_an_array_then_the_group_level_then_only_what_failed(simulated, tmp_path):
    root, out = tmp_path / "it's a $study", tmp_path / "out `put`"
    shutil.copytree(simulated("--voxel-size", 3, "--subjects", 4, "--echo-times", 0.004, 0.012), root)
    broken = one(root / "sub-02", "*echo-1_part-phase*.nii.gz")
    whole = broken.read_bytes()
    broken.write_bytes(whole[:5000])
    words = [
        TOOLS,
        "slurm",
        root,
        out,
        "--inversion",
        "tkd",
        "--atlas",
        "CIT168",
        "--no-report",
        "--group-column",
        "age",
        "--nprocs",
        1,
        "--submit",
    ]
    jobs = on_slurm(*words)
    assert sorted(job["JobState"] for job in jobs) == ["COMPLETED"] * 4 + ["FAILED"]
    assert jobs[-1]["Name"] == "qsmprep-group"
    assert "sub-02: failed" in one(out, "group_*.log").read_text()

    broken.write_bytes(whole)
    assert [(job["Name"], job["JobState"]) for job in on_slurm(*words, "--only-failed")] == [
        ("qsmprep-participant", "COMPLETED"),
        ("qsmprep-group", "COMPLETED"),
    ]
    assert "sub-02" in (out / "group/regional_values.tsv").read_text()


def test_only_inference_holds_the_accelerator(small_study, tmp_path):
    flags = ["--atlas", "none", "--no-report", "--nprocs", 1, "--device", "cpu"]
    jobs = on_slurm(
        TOOLS,
        "slurm",
        small_study,
        tmp_path / "out",
        *flags,
        "--gpu-partition",
        "gpu",
        "--gres",
        "accelerator:1",
        "--submit",
    )
    assert [(job["Name"], job["Partition"]) for job in jobs] == [
        ("qsmprep-prepare", "cpu"),
        ("qsmprep-infer", "gpu"),
        ("qsmprep-finish", "cpu"),
    ]
    logs = sorted(tmp_path.glob("out/logs/*/qsmprep.log"))
    prepared, inferred, finished = (re.findall(r"(\w+), start$", log.read_text(), re.MULTILINE) for log in logs)
    assert inferred == ["invert_hybrid"] and "encode_hybrid" in prepared and "decode_hybrid" in finished
    assert len({*prepared, *inferred, *finished}) == len([*prepared, *inferred, *finished])
    assert qsmprep(small_study, tmp_path / "direct", "participant", *flags) == 0
    np.testing.assert_array_equal(
        chimap(tmp_path / "out", method="hybrid"), chimap(tmp_path / "direct", method="hybrid")
    )
    assert not list(tmp_path.rglob("*.npy"))


def test_nipypes_own_slurm_plugin_works(small_study, tmp_path):
    (tmp_path / "plugin.yml").write_text("plugin: SLURM\nplugin_args: {sbatch_args: --partition=cpu}\n")
    jobs = on_slurm(
        *command(
            small_study,
            tmp_path / "out",
            "participant",
            *QUICK,
            "--use-plugin",
            tmp_path / "plugin.yml",
            "-w",
            tmp_path / "work",
        )
    )
    steps = [job["Name"].partition(".")[0].removeprefix("sub-01_") for job in jobs]
    assert {"signal", "mask", "total", "invert_tv", "record"} < set(steps) and len(set(steps)) == len(steps)
    assert chimap(tmp_path / "out").any()


def test_container_scripts_pass_every_path_as_one_word(head, tmp_path):
    root, image, runtime = (tmp_path / "raw $(touch oops) data", tmp_path / "my image.sif", tmp_path / "bin/apptainer")
    head.write(root, "01")
    image.touch()
    runtime.parent.mkdir()
    runtime.write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    runtime.chmod(0o755)
    assert tools("slurm", root, tmp_path / "out", "--container", image, "--gpu-partition", "gpu") == 0
    environment = {"PATH": f"{runtime.parent}:{os.environ['PATH']}", "SLURM_ARRAY_TASK_ID": "0"}
    for stage in ("prepare", "infer", "finish"):
        script = one(tmp_path, f"{stage}.sbatch")
        words = subprocess.run(
            ["bash", script], env=environment, cwd=tmp_path, capture_output=True, text=True, check=True
        ).stdout.splitlines()
        assert {f"{root}:{root}:ro", str(image), str(root)} <= set(words)
        assert words[-2:] == ["--participant-label", "01"]
        assert ("--nv" in words) == ("--gres" in script.read_text()) == (stage == "infer")
    assert not (tmp_path / "oops").exists()
