"""Every form in which a scan may arrive gives the clean data set's map. Each form is a subject of one run."""

import json

import nibabel as nib
import numpy as np
import pytest
from support import (
    QUICK,
    RawScan,
    chimap,
    data,
    error_percent,
    json_of,
    new_dataset,
    one,
    qsmprep,
    save,
    sidecar,
    truth,
)

from qsmprep.physics.morphology import dilate

pytestmark = pytest.mark.slow

FORMS = {}


def form(limit):
    def register(function):
        FORMS[function.__name__.replace("_", "")] = function, limit
        return function

    return register


def stored_as(name, convert):
    FORMS[name] = (lambda scan, *where: scan.but(phase=convert(scan.phase / np.pi)).write(*where)), 3


stored_as("siemens", lambda p: (2 * np.floor(p * 2048 + 0.5).clip(-2048, 2047)).astype(np.int16))
stored_as("unsigned", lambda p: (np.rint((p + 1) * 2048) % 4096).astype(np.uint16))
stored_as("milliradians", lambda p: np.rint(p * 1000 * np.pi).astype(np.int16))
stored_as("sixteenbit", lambda p: np.rint(p * 32767).astype(np.int16))
stored_as("positiveradians", lambda p: (p * np.pi % (2 * np.pi)).astype(np.float32))


def named(subject, **how):
    FORMS[subject] = (lambda scan, *where: scan.write(*where, **how)), 1


for suffix in ("T2starw", "GRE", "T1w"):
    named(suffix, name="{sub}_echo-{echo}_part-{part}_" + suffix)
named("swifolder", name="{sub}_echo-{echo}_part-{part}_GRE", folder="swi")
named("outoforder", name="{sub}_part-{part}_echo-{echo}_MEGRE")
named("nopart", parts=("", "phase"))
named("uncompressed", extension=".nii")
named("labels", labels=["10", "01", "3", "2"])
named("frequencyonly", MagneticFieldStrength=None, ImagingFrequency=127.7324)
named("frequencyinhertz", ImagingFrequency=127.7324e6)
named("twod", MRAcquisitionType="2D", SliceThickness=2, SpacingBetweenSlices=3)


def edit_images(paths, change):
    for path in paths:
        image = nib.load(path)
        change(nib.Nifti1Image(np.asarray(image.dataobj).copy(), image.affine, image.header)).to_filename(path)


@form(3)
def header_slope(scan, *where):
    def as_integers(image):
        image.set_data_dtype(np.int16)
        return image

    edit_images(scan.write(*where), as_integers)


@form(1)
def real_and_imaginary(scan, *where):
    scan.but(magnitude=scan.magnitude * np.cos(scan.phase), phase=scan.magnitude * np.sin(scan.phase)).write(
        *where, parts=("real", "imaginary")
    )


@form(1)
def unwrapped_radians(scan, *where):
    cycles = np.arange(scan.phase.shape[2])[:, None] // 9
    scan.but(phase=(scan.phase + 2 * np.pi * cycles).astype(np.float32)).write(*where, Units="rad")


@form(1)
def alternate_slices(scan, *where):
    scan.with_phase(scan.phase + np.pi * np.arange(scan.phase.shape[3])).write(*where)


@form(1)
def alternate_rows(scan, *where):
    scan.with_phase(scan.phase + np.pi * np.arange(scan.phase.shape[2])[:, None]).write(*where)


@form(1)
def opposite_sign(scan, *where):
    scan.but(phase=-scan.phase).write(*where)


@form(15)
def bipolar(scan, *where):
    ramp = np.linspace(-1.2, 0.8, scan.phase.shape[2])[:, None]
    scan.with_phase(np.stack([phase + (-1) ** echo * ramp for echo, phase in enumerate(scan.phase)])).write(*where)


def through_coils(scan):
    x, y, _ = np.meshgrid(*(np.linspace(-1, 1, size) for size in scan.phase.shape[1:]), indexing="ij")
    across = [x + 1j * y - 1.3 * 1j**coil for coil in range(4)]
    sensitivities = np.stack(
        [np.exp(1j * (np.angle(a) + coil)) / (1 + np.abs(a) ** 2) for coil, a in enumerate(across)]
    )
    sensitivities /= np.sqrt((np.abs(sensitivities) ** 2).sum(axis=0))
    signals = (scan.magnitude * np.exp(1j * scan.phase) * s for s in sensitivities)
    return [scan.but(magnitude=np.abs(s).astype(np.float32), phase=np.angle(s).astype(np.float32)) for s in signals]


@form(15)
def coil_files(scan, *where):
    for number, coil in enumerate(through_coils(scan), 1):
        coil.write(*where, name=f"{{sub}}_coil-{number:02d}_echo-{{echo}}_part-{{part}}_MEGRE")


def as_one_file(scan, magnitude, phase, *where):
    scan.but(magnitude=[magnitude], phase=[phase], times=[list(scan.times)]).write(
        *where, name="{sub}_part-{part}_MEGRE"
    )


@form(15)
def coil_axis(scan, *where):
    coils = through_coils(scan)
    as_one_file(
        scan,
        *(np.stack([getattr(c, part) for c in coils]).transpose(2, 3, 4, 1, 0) for part in ("magnitude", "phase")),
        *where,
    )


@form(1)
def four_dimensions(scan, *where):
    scan = scan.echoes(2, 0, 3, 1)
    as_one_file(scan, np.moveaxis(scan.magnitude, 0, -1), np.moveaxis(scan.phase, 0, -1), *where)


@form(1)
def inherited_sidecars(scan, root, subject):
    for path in scan.write(root, subject, name="{sub}_acq-i_echo-{echo}_part-{part}_MEGRE"):
        json_of(path).unlink()
    (root / "acq-i_MEGRE.json").write_text('{"MagneticFieldStrength": 3, "EchoTime": 0.5}')
    for echo, time in enumerate(scan.times, 1):
        (root / f"acq-i_echo-{echo}_MEGRE.json").write_text(json.dumps({"EchoTime": time}))


@form(1)
def windows_sidecars(scan, root, subject):
    for path, encoding in zip(
        scan.write(root, subject), ("utf-8-sig", "utf-16", "utf-16-be", "cp1252") * 2, strict=True
    ):
        values = {key: f" {value}" for key, value in json.loads(json_of(path).read_text()).items()} | {
            "InstitutionName": "Zürich"
        }
        json_of(path).write_text(json.dumps(values, indent=1, ensure_ascii=False), encoding=encoding, newline="\r\n")
    (path.parent / f"sub-{subject}_FLAIR.json").write_text("{broken")


@form(1)
def siemens_frequency(scan, *where):
    scan.but(times=[time * 127.7324 / 123.25 for time in scan.times]).write(*where, ImagingFrequency=123.25)


def reoriented(name, codes):
    change = nib.orientations.ornt_transform(*map(nib.orientations.axcodes2ornt, ("RAS", codes)))
    FORMS[name] = ((lambda scan, *where: edit_images(scan.write(*where), lambda image: image.as_reoriented(change))), 1)


for name, codes in {"sagittal": "PSR", "coronal": "LIA", "lefthanded": "LAS"}.items():
    reoriented(name, codes)


@form(1)
def qform_only(scan, *where):
    def drop_sform(image):
        image.set_qform(scan.affine, 1)
        image.set_sform(None, 0)
        return image

    edit_images(scan.write(*where), drop_sform)


@form(1)
def slight_shear(scan, *where):
    affine = scan.affine.copy()
    affine[0, 1] = 0.002
    scan.but(affine=affine).write(*where)


def outside_the_head(scan):
    return ~dilate(scan.magnitude[0] > 0.2 * scan.magnitude[0].max(), 2)


@form(15)
def not_numbers(scan, *where):
    air = outside_the_head(scan)
    scan.but(magnitude=np.where(air, np.inf, scan.magnitude), phase=np.where(air, np.nan, scan.phase)).write(*where)


@form(15)
def constant_phase(scan, *where):
    scan.but(phase=np.where(outside_the_head(scan), 0, scan.phase)).write(*where)


@form(0)
def repeated(scan, *where):
    scan.write(*where)


@pytest.fixture(scope="module")
def results(head, tmp_path_factory):
    root = tmp_path_factory.mktemp("forms") / 'Zoë\'s "raw" data'
    head.write(root, "clean")
    for name, (write, _) in FORMS.items():
        write(head, root, name)
    before = {path: path.stat().st_mtime_ns for path in root.rglob("*") if path.is_file()}
    assert qsmprep(root, root / "derivatives/qsm prep", "participant", *QUICK) == 0
    assert before == {p: p.stat().st_mtime_ns for p in root.rglob("*") if p.is_file() and "derivatives" not in p.parts}
    return root / "derivatives/qsm prep"


@pytest.mark.parametrize("name", FORMS)
def test_form_gives_the_clean_map(results, name):
    clean, chi = chimap(results, "sub-clean"), chimap(results, f"sub-{name}" + "_acq-i" * (name == "inheritedsidecars"))
    assert error_percent(chi, clean) <= FORMS[name][1]
    assert (chi != 0).sum() == pytest.approx((clean != 0).sum(), rel=0.02)


def test_the_clean_scan_is_right_and_raises_no_alarm(results, small_study):
    assert (
        np.corrcoef(
            *(v[chimap(results, "sub-clean") != 0] for v in (chimap(results, "sub-clean"), truth(small_study)))
        )[0, 1]
        > 0.6
    )
    assert sidecar(results, "sub-clean")["Warnings"] == []


@pytest.mark.parametrize(
    ("name", "word", "routine"),
    [
        ("alternateslices", "alternate", True),
        ("oppositesign", "flipped", True),
        ("bipolar", "bipolar", True),
        ("notnumbers", "not numbers", True),
        ("twod", "2D", False),
        ("twod", "gaps", False),
        ("frequencyinhertz", "ImagingFrequency", False),
    ],
)
def test_every_guess_is_recorded(results, name, word, routine):
    (warning,) = (text for text in sidecar(results, f"sub-{name}")["Notes" if routine else "Warnings"] if word in text)
    assert warning in one(results, "qsmprep.log").read_text()


@pytest.mark.parametrize("name", ["sagittal", "lefthanded", "qformonly", "slightshear"])
def test_outputs_are_on_the_acquired_grid(results, name):
    source = nib.load(one(results.parents[1] / f"sub-{name}", "*echo-1_part-mag*.nii.gz"))
    output = nib.load(one(results, f"sub-{name}_desc-tv_Chimap.nii.gz"))
    assert output.shape == source.shape
    np.testing.assert_allclose(output.affine, source.affine, atol=1e-5)


def test_each_acquisition_gets_its_own_map(head, tmp_path, capsys):
    scans = ["sub-01_ses-a_run-01", "sub-01_ses-a_acq-x_run-2", "sub-01_ses-b_rec-full"]
    for scan in scans:
        head.write(
            tmp_path / "in", "01", name=scan + "_echo-{echo}_part-{part}_MEGRE", folder=f"{scan.split('_')[1]}/anat"
        )
    anat = tmp_path / "in/sub-01/ses-b/anat"
    for name in ("sub-01_ses-b_rec-norm_echo-1_part-mag_MEGRE", "sub-01_ses-b_FLAIR", "stray"):
        save(anat / f"{name}.nii.gz", head.magnitude[0], head.affine)
    assert qsmprep(tmp_path / "in", tmp_path / "out", "participant", *QUICK) == 0
    assert all(np.array_equal(chimap(tmp_path / "out", scan), chimap(tmp_path / "out", scans[0])) for scan in scans)
    assert capsys.readouterr().out.count("Skipped") == 3

    (tmp_path / "filter.json").write_text('{"megre": {"run": 1, "acquisition": null}}')
    for flags, expected in (
        (["--bids-filter-file", tmp_path / "filter.json"], scans[0]),
        (["--session-label", "ses-b"], scans[2]),
    ):
        assert qsmprep(tmp_path / "in", tmp_path / "dry", "participant", "--dry-run", *flags) == 0
        assert [line.split()[0] for line in capsys.readouterr().out.splitlines() if line.endswith("to do")] == [
            expected
        ]
    assert not (tmp_path / "dry").exists()


def test_few_or_uneven_echoes_still_give_a_map(head, results, tmp_path):
    root, out, single = tmp_path / "in", tmp_path / "out", head.echoes(3)
    head.echoes(0, 1, 3).write(root, "uneven")
    single.write(root, "single", name="{sub}_part-{part}_T2starw")
    single.write(root, "mp2rage", name="{sub}_inv-2_part-{part}_MP2RAGE")
    single.write(root, "mp2rage", name="{sub}_inv-1_part-{part}_MP2RAGE")
    coil_files(single, root, "coils")
    assert qsmprep(root, out, "participant", *QUICK, "--report") == 0
    assert error_percent(chimap(out, "sub-uneven"), chimap(results, "sub-clean")) < 30
    assert error_percent(chimap(out, "sub-single"), chimap(results, "sub-clean")) < 70
    assert error_percent(chimap(out, "sub-coils"), chimap(out, "sub-single")) < 15
    np.testing.assert_array_equal(chimap(out, "sub-mp2rage*"), chimap(out, "sub-single"))
    assert not list(out.glob("sub-single/anat/*R2star*"))
    assert "no R2*" in (out / "sub-single.html").read_text()


@pytest.mark.parametrize(
    "flags",
    [
        ("--voxel-size", 2, "--tilt", 35, "--storage", "sagittal"),
        ("--voxel-size", 1.5, 1.5, 3, "--fov", 151.5, 190.5, 150, "--slab", 39),
        ("--voxel-size", 2.5, "--coils", 4, "--bipolar", "--lesion", 25, -20, 30, 8, 1),
    ],
    ids=["oblique", "13 thick slices of prime size", "coils, bipolar and a haemorrhage"],
)
def test_simulated_protocols_give_the_true_map(simulated, tmp_path, flags):
    study = simulated(*flags)
    assert qsmprep(study, tmp_path, "participant", *QUICK, "--inversion", "hybrid") == 0
    chi, brain = chimap(tmp_path, method="hybrid"), truth(study, "desc-brain_mask") > 0
    assert error_percent(chi, truth(study)) < 65
    assert data(one(tmp_path, "*brain_mask.nii.gz"))[brain].mean() > 0.98
    assert (chi[brain] != 0).mean() > 0.7
    corrections = [text for text in sidecar(tmp_path)["Notes"] if "removed" in text or "flipped" in text]
    assert len(corrections) == ("--bipolar" in flags)
    assert ("SlabThicknessMm" in sidecar(tmp_path)) == ("--slab" in flags)


def test_the_users_own_mask_is_used(small_study, tmp_path):
    mask, affine = truth(small_study, "desc-brain_mask").astype(np.uint8), RawScan.read(small_study).affine
    mask[:20] = 0
    save(new_dataset(tmp_path / "masks") / "sub-01/anat/sub-01_desc-brain_mask.nii", mask, affine)
    assert (
        qsmprep(small_study, tmp_path / "out", "participant", *QUICK, "--derivatives", f"own={tmp_path / 'masks'}") == 0
    )
    np.testing.assert_array_equal(data(one(tmp_path / "out", "*brain_mask.nii.gz")), mask)
    assert not chimap(tmp_path / "out")[:20].any()
