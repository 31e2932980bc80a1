import os
import pty
import re
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from types import SimpleNamespace

import pytest
from support import QUICK, one, qsmprep

from qsmprep.cli.live import time_left
from qsmprep.execution.progress import Tracker


@dataclass(eq=False)
class Step:
    task: str
    effort: float

    @property
    def needs(self):
        return SimpleNamespace(effort=self.effort)


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def run(tracker, clock, step, seconds):
    tracker.start(step)
    clock.now += seconds
    tracker.end(step)


def test_a_scan_is_expected_to_keep_its_own_pace():
    clock, steps = Clock(), [Step("sub-1", 10), Step("sub-1", 30), Step("sub-2", 40)]
    tracker = Tracker(2, clock)
    tracker.expect(steps)
    assert tracker.under_way() == {}
    run(tracker, clock, steps[0], 5)
    assert tracker.under_way() == {"sub-1": (0.25, 15)}
    clock.now += 4
    assert tracker.under_way() == {"sub-1": (0.25, 11)}
    run(tracker, clock, steps[1], 20)
    assert (tracker.under_way(), tracker.share_done) == ({}, 0.5)


def test_steps_found_in_the_work_folder_do_not_set_the_pace():
    clock, steps = Clock(), [Step("sub-1", 100), Step("sub-1", 10), Step("sub-1", 20)]
    tracker = Tracker(1, clock)
    tracker.expect(steps)
    run(tracker, clock, steps[0], 0)
    assert tracker.under_way()["sub-1"][1] is None
    run(tracker, clock, steps[1], 3)
    assert tracker.under_way()["sub-1"][1] == pytest.approx(6)


def test_a_failed_scan_is_no_longer_under_way():
    tracker, steps = Tracker(1), [Step("sub-1", 10), Step("sub-1", 10)]
    tracker.expect(steps)
    tracker.start(steps[0])
    tracker.drop(steps)
    assert (tracker.under_way(), tracker.share_done) == ({}, 1)


def test_long_times_are_told_in_minutes():
    assert [time_left(seconds) for seconds in (42.2, 610)] == ["about 42 s left", "about 10 min left"]


def test_a_terminal_is_told_how_long_a_scan_has_left(small_study, tmp_path):
    ours, theirs = pty.openpty()
    command = [
        sys.executable,
        "-m",
        "qsmprep",
        small_study,
        tmp_path,
        "participant",
        "--no-report",
        "--inversion",
        "tv",
    ]
    process = subprocess.Popen(command, stdout=theirs, env={**os.environ, "TERM": "xterm", "COLUMNS": "120"})
    os.close(theirs)
    shown = b""
    # Linux ends a terminal with an error, and macOS with an empty read.
    with os.fdopen(ours, "rb", buffering=0) as terminal, suppress(OSError):
        while chunk := terminal.read(4096):
            shown += chunk
    assert process.wait() == 0
    assert re.search(rb"sub-01 .*(about \d+ s left|nearly done)", shown)


def test_a_run_prints_a_line_for_each_scan_and_the_log_has_the_rest(simulated, tmp_path, capsys):
    study = simulated("--subjects", 2, "--voxel-size", 3, "--echo-times", 0.004, 0.012, "--moved", 2)
    assert qsmprep(study, tmp_path, "participant", *QUICK) == 0
    printed, log = capsys.readouterr().out, one(tmp_path, "qsmprep.log").read_text()
    assert re.findall(r"^(sub-0\d): (.*) \(\d+ s\)$", printed, re.MULTILINE) == [("sub-01", "fine"), ("sub-02", "look")]
    assert "took" not in printed and ", start" not in printed and "decision" not in printed
    heading, listed = printed.splitlines()[-2:]
    assert heading == "Look at 1 of the 2 finished:" and "sub-02" in listed and "motion" in listed
    assert float(re.search(r"sub-01: total, took ([\d.]+) s", log)[1]) > 0
    assert "sub-02: decision sign-flip is off" in log
