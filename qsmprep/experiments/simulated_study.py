"""A simulated study as raw BIDS, with its ground truth under derivatives/truth."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

from qsmprep import __version__
from qsmprep.anatomy.linear import rigid
from qsmprep.anatomy.registration import PALLIDUM_MM
from qsmprep.anatomy.template import structure_names
from qsmprep.dataset.atomic import write_json, write_text
from qsmprep.dataset.images import plain_image, save_image
from qsmprep.dataset.tables import write_table
from qsmprep.errors import UsageError
from qsmprep.masking.slab import slab
from qsmprep.physics.dipole import forward_field
from qsmprep.physics.grid import PROTON_MHZ_PER_TESLA, Array, Grid, bounding_box
from qsmprep.physics.volume import Volume
from qsmprep.simulation.artefacts import LineOrder, Pose, with_motion
from qsmprep.simulation.head import Head, gyrus_names, make_head
from qsmprep.simulation.scaffold import BRAIN_CENTRE_MM
from qsmprep.simulation.signal import Protocol, acquire, total_field

STORAGE_ORDERS = {"axial": "RAS", "sagittal": "PSR", "coronal": "LSP"}
_JERKS = (Pose(0.3, (1, 0, 2), (2, 0, 1)), Pose(0.45, (-1, 1, 0), (-1, 0, -1)), Pose(0.6, (0, 1, 2), (2, 1, 0)))
_GENERATOR = {"Name": "qsmprep-tools simulate", "Version": __version__}


@dataclass(frozen=True)
class StudyDesign:
    """Subjects alternate between the groups; `effects` (ppm by region) go to the last group.

    The heads of the subjects whose numbers, from 1, are in `moved` jerk during the scan.
    """

    subjects: int = 1
    groups: tuple[str, ...] = ("control", "addict")
    effects: dict[str, float] = field(default_factory=dict)
    protocol: Protocol = field(default_factory=Protocol)
    voxel_size: tuple[float, ...] = (2.0, 2.0, 2.0)
    field_of_view: tuple[float, ...] = (176.0, 208.0, 176.0)
    tilt: float = 0.0
    storage: str = "axial"
    orientations: int = 1
    rotation: float = 20.0
    fixed_slab: bool = False
    slab_mm: float | None = None
    lesions: tuple[tuple[float, ...], ...] = ()
    t1w: bool = False
    seed: int = 0
    moved: tuple[int, ...] = ()
    cortex_labels: bool = False

    def label(self, number: int) -> str:
        return f"sub-{number + 1:0{max(2, len(str(self.subjects)))}d}"

    def group(self, number: int) -> str:
        return self.groups[number % len(self.groups)]

    def poses(self) -> Iterator[Array]:
        """From head to scanner: the tilt, then turns about evenly spread axes across B0."""
        tilt = Rotation.from_euler("x", self.tilt, degrees=True)
        for number in range(self.orientations):
            angle = 2 * np.pi * (number - 1) / max(self.orientations - 1, 3)
            turn = np.radians(self.rotation) * np.array([np.cos(angle), np.sin(angle), 0]) * (number > 0)
            yield rigid((Rotation.from_rotvec(turn) * tilt).as_matrix(), BRAIN_CENTRE_MM, BRAIN_CENTRE_MM)


def _writer(design: StudyDesign, head: Head, affine: Array) -> Callable[[Path, Array], None]:
    box: tuple[slice, ...] = (slice(None),) * 3
    if design.slab_mm:
        box = bounding_box(slab(head.grid, head.affine, PALLIDUM_MM, design.slab_mm))
    order = nib.orientations.ornt_transform(
        *map(nib.orientations.axcodes2ornt, ("RAS", STORAGE_ORDERS[design.storage]))
    )

    def write(path: Path, data: Array) -> None:
        volume = Volume(data, affine).cropped(box)
        stored = nib.orientations.apply_orientation(volume.data, order)
        save_image(path, plain_image(stored, volume.affine @ nib.orientations.inv_ornt_aff(order, volume.data.shape)))

    return write


def _write_scan(
    root: Path, scan: str, design: StudyDesign, head: Head, affine: Array, jerks: bool, rng: np.random.Generator
) -> None:
    protocol, grid, write = (design.protocol, Grid.from_affine(head.chi.shape, affine), _writer(design, head, affine))
    anat = Path(scan.partition("_")[0]) / "anat"
    for coil, echoes in enumerate(acquire(head, total_field(head, grid), grid, protocol, rng), 1):
        scanned = with_motion(echoes, grid, LineOrder().moments(grid.shape), _JERKS) if jerks else echoes
        for number, (time, echo) in enumerate(zip(protocol.echo_times, scanned, strict=True), 1):
            entities = scan + (f"_coil-{coil:02d}" if protocol.coils > 1 else "") + f"_echo-{number}"
            sidecar = {
                "EchoTime": time,
                "MagneticFieldStrength": protocol.tesla,
                "ImagingFrequency": protocol.tesla * PROTON_MHZ_PER_TESLA,
                "MRAcquisitionType": "3D",
            }
            for part, data, units in (("mag", 1000 * np.abs(echo), "arbitrary"), ("phase", np.angle(echo), "rad")):
                write(root / anat / f"{entities}_part-{part}_MEGRE.nii.gz", data)
                write_json(root / anat / f"{entities}_part-{part}_MEGRE.json", {**sidecar, "Units": units})
    truth, chi = root / "derivatives" / "truth" / anat, head.chi * head.brain
    local = forward_field((chi - chi[head.brain].mean()) * head.brain, grid, padding=0.5) * head.brain
    for name, data in {
        "Chimap": chi,
        "desc-brain_mask": head.brain,
        "dseg": head.labels,
        "desc-local_fieldmap": local,
    }.items():
        write(truth / f"{scan}_{name}.nii.gz", data)
    write_table(truth / f"{scan}_dseg.tsv", ({"index": i, "name": name} for i, name in structure_names().items()))
    if design.cortex_labels:
        write(truth / f"{scan}_seg-cortex_dseg.nii.gz", head.gyri * head.cortex)
        write_table(truth / f"{scan}_seg-cortex_dseg.tsv", ({"index": i, "name": n} for i, n in gyrus_names().items()))


def _write_subject(number: int, root: Path, design: StudyDesign) -> None:
    rng, subject = np.random.default_rng([design.seed, number]), design.label(number)
    grid = Grid(tuple(np.round(np.divide(design.field_of_view, design.voxel_size))), design.voxel_size)
    head = make_head(grid, rng, effects=design.effects if design.group(number) == design.groups[-1] else None)
    for *centre, radius, ppm in design.lesions:
        head = head.with_lesion(np.array(centre), np.full(3, radius), ppm)
    jerks = number + 1 in design.moved
    for run, pose in enumerate(design.poses(), 1):
        scan = subject + (f"_run-{run}" if design.orientations > 1 else "")
        if design.fixed_slab:
            _write_scan(root, scan, design, head.resampled(np.linalg.inv(pose) @ head.affine), head.affine, jerks, rng)
        else:
            _write_scan(root, scan, design, head, pose @ head.affine, jerks, rng)
    if design.t1w:
        moved = rigid(
            Rotation.from_rotvec(rng.normal(0, 0.04, 3)).as_matrix(),
            BRAIN_CENTRE_MM,
            BRAIN_CENTRE_MM + rng.normal(0, 3, 3),
        )
        t1w = np.abs(1000 * head.t1w + 15 * rng.standard_normal(grid.shape, np.float32))
        save_image(root / subject / "anat" / f"{subject}_T1w.nii.gz", plain_image(t1w, moved @ head.affine))


def write_study(root: Path, design: StudyDesign, mapper: Callable[..., Iterator[None]] = map) -> None:
    """`mapper` may be a pool's `map`, to simulate subjects in parallel."""
    description = root / "dataset_description.json"
    if (
        root.is_dir()
        and any(root.iterdir())
        and not (description.is_file() and _GENERATOR["Name"] in description.read_text(errors="replace"))
    ):
        raise UsageError(f"{root} is not empty: choose a new folder, so that nothing is overwritten.")
    recorded = {
        "Name": "Simulated heads",
        "BIDSVersion": "1.10.0",
        "GeneratedBy": [{**_GENERATOR, "Description": repr(design)}],
    }
    if description.exists() and json.loads(description.read_text()).get("GeneratedBy") != recorded["GeneratedBy"]:
        raise UsageError(f"{root} holds another simulated study: choose a new folder, or delete it.")
    write_json(description, {**recorded, "DatasetType": "raw"})
    write_json(root / "derivatives" / "truth" / "dataset_description.json", {**recorded, "DatasetType": "derivative"})
    write_text(
        root / "README",
        "Simulated heads from qsmprep-tools simulate. The ground truth, in ppm, is in derivatives/truth.\n",
    )
    rng = np.random.default_rng(design.seed)
    people = [
        {
            "participant_id": design.label(n),
            "group": design.group(n),
            "age": int(rng.integers(22, 56)),
            "sex": "MF"[n // len(design.groups) % 2],
        }
        for n in range(design.subjects)
    ]
    write_table(root / "participants.tsv", people)
    list(mapper(partial(_write_subject, root=root, design=design), range(design.subjects)))
