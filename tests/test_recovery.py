"""Nothing is lost to a crash, a full disk or a second job, and nothing is computed twice."""

import gzip
import json
import os
import resource
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from support import QUICK, chimap, command, qsmprep, steps_run

from qsmprep.dataset import atomic
from qsmprep.errors import OutputError
from qsmprep.execution.workdir import WorkFolder


@pytest.fixture(scope="module")
def study(head, tmp_path_factory):
    root = tmp_path_factory.mktemp("two")
    for subject in ("01", "02"):
        head.write(root, subject)
    return root


@pytest.fixture(scope="module")
def expected(study, tmp_path_factory):
    out = tmp_path_factory.mktemp("expected")
    assert qsmprep(study, out, "participant", *QUICK, "--participant-label", "01") == 0
    return chimap(out)


def start(study, out, *flags, **keywords):
    words = command(study, out, "participant", *QUICK, *flags)
    return subprocess.Popen(
        words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, start_new_session=True, **keywords
    )


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def living(session):
    """Each process of a session that we started, with its parent."""
    found = {}
    for path in Path("/proc").glob("[0-9]*/stat"):
        try:
            state, parent, _, own_session = path.read_text().rpartition(")")[2].split()[:4]
        except (OSError, ValueError):
            continue
        if int(own_session) == session and state != "Z":
            found[int(path.parent.name)] = int(parent)
    return found


def is_simulating(pid):
    with suppress(OSError):
        return (
            b"spawn_main" in Path(f"/proc/{pid}/cmdline").read_bytes()
            and "scipy" in Path(f"/proc/{pid}/maps").read_text()
        )


def assert_only_whole_files(out):
    for path in out.rglob("*"):
        assert not path.name.startswith(".partial")
        if path.suffix == ".gz":
            assert gzip.decompress(path.read_bytes())
        if path.suffix == ".json":
            assert json.loads(path.read_text())


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["sub-01/log/*", "sub-01/anat/*brain_mask.nii.gz"])
def test_a_killed_run_resumes_to_the_same_maps(study, expected, tmp_path, moment):
    with start(study, tmp_path) as process:
        wait_for(lambda: any(tmp_path.glob(moment)))
        process.kill()
    wait_for(lambda: not living(process.pid))
    assert_only_whole_files(tmp_path)
    assert qsmprep(study, tmp_path, "participant", *QUICK) == 0
    for scan in ("sub-01", "sub-02"):
        np.testing.assert_array_equal(chimap(tmp_path, scan), expected)
    assert "mask" not in moment or ("sub-01", "total") not in steps_run(tmp_path)
    assert not WorkFolder(None, tmp_path).path.exists()


@pytest.mark.slow
def test_a_killed_worker_is_reported_and_the_other_subject_finishes(study, expected, tmp_path):
    with start(study, tmp_path, "-v") as process:
        next(line for line in process.stdout if "sub-01: mask" in line)
        for pid, parent in living(process.pid).items():
            if process.pid not in (pid, parent):
                os.kill(pid, signal.SIGKILL)
        printed = process.communicate(timeout=120)[0]
    assert process.returncode == 1
    assert "worker was killed" in printed and "Traceback" not in printed
    np.testing.assert_array_equal(chimap(tmp_path, "sub-02"), expected)


@pytest.mark.slow
def test_a_killed_training_leaves_no_simulator_running(tmp_path):
    words = [Path(sys.executable).with_name("qsmprep-tools"), "train", "k-qsm", "--nprocs", "1"]
    with subprocess.Popen(
        [*words, "-w", tmp_path, "-o", tmp_path / "k.safetensors"], start_new_session=True
    ) as process:
        wait_for(lambda: any(is_simulating(pid) for pid in living(process.pid) if pid != process.pid))
        process.kill()
    wait_for(lambda: not living(process.pid))


@pytest.mark.slow
def test_a_full_disk_is_one_sentence_and_the_run_resumes(study, expected, tmp_path):
    with start(
        study, tmp_path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))
    ) as process:
        printed = process.communicate(timeout=120)[0]
    assert process.returncode == 73
    assert "Cannot write" in printed and "Traceback" not in printed
    assert_only_whole_files(tmp_path)
    assert qsmprep(study, tmp_path, "participant", *QUICK) == 0
    np.testing.assert_array_equal(chimap(tmp_path), expected)


@pytest.mark.parametrize("unnamed_files", [True, False])
def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch, unnamed_files):
    def no_space(_):
        raise OSError(28, "No space left on device")

    if not unnamed_files:
        monkeypatch.delattr(os, "O_TMPFILE")
    atomic.write_text(tmp_path / "file", "old")
    monkeypatch.setattr(os, "fsync", no_space)
    with pytest.raises(OutputError, match="free some space"):
        atomic.write_text(tmp_path / "file", "new")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"file": "old"}


@pytest.mark.slow
def test_only_what_depends_on_a_change_is_recomputed(head, tmp_path):
    root, out = tmp_path / "in", tmp_path / "out"

    def computed(*flags):
        assert qsmprep(root, out, "participant", *QUICK, "-w", tmp_path / "work", *flags) == 0
        return {
            step
            for step in steps_run(out)
            if step[1] in ("signal", "mask", "total", "local", "invert_tv", "invert_tkd")
        }

    head.write(root, "01")
    head.write(root, "02")
    assert len(computed()) == 10
    assert computed() == steps_run(out) == set()
    assert {step for _, step in computed("--inversion", "tkd")} == {"invert_tkd"}
    assert {step for _, step in computed("--background", "resharp")} == {"local", "invert_tv"}
    head.but(phase=head.phase[:, ::-1]).write(root, "02")
    assert {subject for subject, _ in computed("--background", "resharp")} == {"sub-02"}
    next(out.glob("sub-01/anat/*tv_Chimap.nii.gz")).unlink()
    assert computed("--background", "resharp") == {("sub-01", "invert_tv")}
    assert chimap(out).any()


@pytest.mark.slow
def test_jobs_share_an_output_and_a_work_folder(study, expected, tmp_path):
    jobs = [
        start(study, tmp_path / "out", "-w", tmp_path / "work", "--participant-label", label) for label in ("01", "02")
    ]
    assert [(job.communicate(timeout=120) and job.returncode) for job in jobs] == [0, 0]
    for scan in ("sub-01", "sub-02"):
        np.testing.assert_array_equal(chimap(tmp_path / "out", scan), expected)
    assert any((tmp_path / "work").rglob("*.stage"))


@pytest.mark.slow
def test_two_jobs_do_not_work_on_one_subject(study, tmp_path, capsys):
    other = WorkFolder(tmp_path / "work", tmp_path / "out")
    assert other.claim("01")
    assert qsmprep(study, tmp_path / "out", "participant", *QUICK, "-w", tmp_path / "work") == 1
    assert "Another run is at work on sub-01" in capsys.readouterr().err
    assert chimap(tmp_path / "out", "sub-02").any()
