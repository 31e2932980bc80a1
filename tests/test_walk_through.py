"""The manual's walk-through, run as written, on DICOM files of simulated heads."""

import re
import shlex

import numpy as np
import pytest
from dicom_support import slices, write
from pydicom.uid import generate_uid
from support import REPOSITORY, RawScan, qsmprep, table, tools

PAGE = (REPOSITORY / "docs/walk-through.md").read_text()
PEOPLE, MOVED = 7, "sub-07"


def siemens_series(scan, number, part, volumes, **person):
    lps, times = np.diag([-1, -1, 1, 1]) @ scan.affine, [1000 * time for time in scan.times]
    voxel, (columns, rows, count) = np.linalg.norm(lps[:3, :3], axis=0), volumes.shape[1:]
    for echo, volume in enumerate(volumes):
        for index in range(count):
            image = next(slices(number, [part], times=times[echo:], **person))
            image.SOPInstanceUID, image.InstanceNumber = generate_uid(), echo * count + index + 1
            image.EchoNumbers, image.EchoTrainLength = echo + 1, len(times)
            image.Rows, image.Columns, image.PixelSpacing, image.SliceThickness = (
                rows,
                columns,
                [*voxel[1::-1]],
                voxel[2],
            )
            image.ImageOrientationPatient = (lps[:3, :2] / voxel[:2]).T.ravel().tolist()
            image.ImagePositionPatient = (lps @ (0, 0, index, 1))[:3].round(4).tolist()
            image.PixelData = np.rint(volume[:, :, index]).astype("<i2").T.tobytes()
            yield image


def export(study, dicom):
    for number, person in enumerate(table(study / "participants.tsv").itertuples(), 1):
        scan = RawScan.read(study, person.participant_id)
        who = {"study": f"1.2.{number}", "PatientID": f"MRN7744{number}", "PatientAge": f"{person.age:03}Y"}
        who["PatientName"] = f"Quillfeather^{'Zebulon' + 'a' * number}"
        phase = (scan.phase / np.pi + 1) * 2047.5
        series = (siemens_series(scan, *own, **who) for own in ((5, "mag", scan.magnitude), (6, "phase", phase)))
        write(dicom / f"{number:02}", *series)


def run_step(number):
    step = re.search(rf"^## {number}\. .*?(?=^## )", PAGE, re.DOTALL | re.MULTILINE)[0]
    commands = re.findall(r"^qsmprep.*", step, re.MULTILINE)
    assert commands
    for program, *words in map(shlex.split, commands):
        assert {"qsmprep": qsmprep, "qsmprep-tools": tools}[program](*words) == 0


@pytest.mark.slow
def test_dicom_folders_become_the_papers_table_and_figure(simulated, tmp_path, monkeypatch, capsys):
    protocol = ("--voxel-size", 3, "--echo-times", 0.005, 0.015)
    study = simulated("--subjects", PEOPLE, *protocol, "--effect", "putamen=0.04", "--moved", PEOPLE)
    export(study, tmp_path / "dicom")
    monkeypatch.chdir(tmp_path)
    run_step(1)
    people = table(tmp_path / "bids/participants.tsv").assign(group=table(study / "participants.tsv").group)
    people.to_csv("bids/participants.tsv", sep="\t", index=False)
    run_step(2)
    assert f"Warning for {MOVED}: The head moved" in capsys.readouterr().out
    run_step(3)
    (tmp_path / "ratings.tsv").write_text(f"scan\trating\tnote\n{MOVED}\tbad\tmoved\n")
    run_step(4)
    run_step(5)
    assert [path for path in re.findall(r"`(out/[^`]+)`", PAGE) if not (tmp_path / path).is_file()] == []
    results = table(tmp_path / "out/group/seg-CIT168_desc-hybrid_comparison.tsv").set_index("name")
    putamen = results.loc[["putamen_L", "putamen_R"]]
    assert len(results) == 4 and (putamen.smallest_detectable > 0).all()
    assert (putamen.difference / putamen.recovery).mean() == pytest.approx(0.04, abs=0.012)
    assert "rated bad" in (tmp_path / "out/group/methods.md").read_text()
