"""An acquisition's images as magnitude and radians in RAS order. Every vendor's habits end here."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np

from qsmprep.dataset.acquisition import Acquisition, AcquisitionError, Echo
from qsmprep.dataset.images import Geometry, open_image, read_volume
from qsmprep.dataset.phase_scale import PhaseRange, recognise
from qsmprep.errors import DataError
from qsmprep.phase.defects import alternating_axes, constant_fill, looks_high_pass_filtered, undo_alternation
from qsmprep.phase.unwrap import wrap
from qsmprep.physics.grid import Array


class SignalReader:
    """Keeps a coil's files open, so that a compressed file of many volumes is read through once."""

    def __init__(self, acquisition: Acquisition) -> None:
        self.acquisition = acquisition
        self.notes: list[str] = []
        self._images: dict[Path, nib.Nifti1Image] = {}

    def stored(self, echo: Echo, part: int) -> Array:
        path = echo.files[part]
        if path not in self._images:
            if len(self._images) >= 2 * len(self.acquisition.echo_times):
                self._images.clear()
            self._images[path] = open_image(path)
        return read_volume(self._images[path], *echo.position)

    def polar(self, echo: Echo, first: Array, second: Array) -> tuple[Array, Array]:
        first, second = (
            Geometry.of(open_image(path)).to_ras(v) for path, v in zip(echo.files, (first, second), strict=True)
        )
        missing = ~(np.isfinite(first) & np.isfinite(second))
        if missing.any():
            first, second = np.where(missing, 0, first), np.where(missing, 0, second)
            self._note("Voxels that are not numbers were masked.")
        if echo.cartesian:
            magnitude, phase = np.hypot(first, second), np.arctan2(second, first)
        else:
            magnitude, phase = (np.maximum(first, 0), dict(self.acquisition.scales)[echo.files[1]].radians(second))
        for axis in alternating_axes(magnitude, phase):
            phase = undo_alternation(phase, axis)
            self._note(f"Pi had been added to alternate slices along {'xyz'[axis]}, and was removed.")
        return magnitude, wrap(phase)

    def _note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def coil(self, index: int = 0) -> tuple[Array, Array]:
        """Magnitude and phase with the echo as their first axis; the magnitude is 0 where nothing was measured."""
        echoes = self.acquisition.coils[index]
        magnitude, phase = np.empty((2, len(echoes), *self.acquisition.geometry.grid.shape), np.float32)
        for number, echo in sorted(enumerate(echoes), key=lambda item: item[1].position):
            magnitude[number], phase[number] = self.polar(echo, self.stored(echo, 0), self.stored(echo, 1))
        unmeasured = constant_fill(magnitude, phase)
        if unmeasured.any():
            if (magnitude[0][unmeasured] > 0.3 * np.percentile(magnitude[0], 98)).sum() > 0.001 * unmeasured.size:
                self._note("Tissue whose phase had been replaced by a constant was masked.")
            magnitude *= ~unmeasured
        return magnitude, phase

    def complex_coils(self) -> Iterator[Array]:
        for index in range(len(self.acquisition.coils)):
            magnitude, phase = self.coil(index)
            yield magnitude * np.exp(1j * phase)


def inspect_images(
    acquisition: Acquisition, units: str = "auto", stored_range: tuple[float, ...] = (), allow_filtered: bool = False
) -> Acquisition:
    """Reads every volume once, to find broken files and the phase scaling before any computing."""
    reader, faults = SignalReader(acquisition), []
    ranges: dict[Path, PhaseRange] = {}
    has_signal: dict[Path, bool] = {}
    last, kept = acquisition.coils[0][-1], {}
    echoes = sorted((echo for coil in acquisition.coils for echo in coil), key=lambda e: (e.files, e.position[::-1]))
    for echo, part in ((echo, part) for echo in echoes for part in (0, 1)):
        path = echo.files[part]
        try:
            stored = reader.stored(echo, part)
        except DataError as error:
            faults.append(str(error))
            continue
        if echo is last:
            kept[part] = stored
        seen = PhaseRange.of(stored)
        has_signal[path] = has_signal.get(path, False) or seen.high > seen.low
        if part == 1 and not echo.cartesian:
            ranges[path] = ranges.get(path, seen) | seen
        elif part == 0 and not echo.cartesian and seen.low < -0.5 * seen.high:
            faults.append(f"{path} is as negative as it is positive, so not a magnitude: check the part labels.")
    faults += [
        f"{path} is all zeros, or one value throughout: convert it again." for path, ok in has_signal.items() if not ok
    ]
    if faults:
        raise AcquisitionError(*faults)
    scales = recognise(ranges, acquisition.phase_units, units, stored_range) if ranges else {}
    acquisition = replace(acquisition, scales=tuple(scales.items()))

    if not looks_high_pass_filtered(
        *SignalReader(acquisition).polar(last, kept[0], kept[1]), acquisition.geometry.grid
    ):
        return acquisition
    if not allow_filtered:
        raise DataError(
            f"{last.files[1]} looks like high-pass filtered SWI phase, which gives a plausible but invalid map: "
            "export the unfiltered phase, or override with --allow-filtered-phase."
        )
    note = "The phase looks high-pass filtered (--allow-filtered-phase): the map is not quantitative."
    return replace(acquisition, notes=(*acquisition.notes, note))
