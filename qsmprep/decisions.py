"""The choices that qsmprep makes from a scan's own data.

Two people in one study can get different processing through these. So each choice is recorded with its evidence,
`--force` can fix it for all scans, and the group level checks that it does not go with what is tested.
"""

from collections.abc import Collection
from dataclasses import dataclass

#: The values of `--force`, such as "ringing-filter=off".
Force = Collection[str]


@dataclass(frozen=True)
class Switch:
    """`key` holds its outcome in sidecars. `title` names it in a sentence, and `evidence` says what is measured."""

    key: str
    title: str
    evidence: str


SWITCHES = {
    "zero-filling": Switch(
        "ZeroFillingUndone",
        "undoing the scanner's zero filling",
        "the largest share of an axis of k-space that is empty",
    ),
    "alternating-slices": Switch(
        "AlternatingSlicesCorrected",
        "removing pi from alternate slices",
        "minus the mean cosine of the phase between neighbouring slices",
    ),
    "constant-phase": Switch(
        "ConstantPhaseMasked", "masking phase that was replaced by a constant", "the volume of such phase, in mL"
    ),
    "b0-change": Switch(
        "B0ChangeUndone",
        "undoing changes of B0 during the scan",
        "the SD of those that can be undone, over the middle of k-space, in ppb",
    ),
    "neck-cropped": Switch(
        "NeckCropped",
        "leaving out the neck and shoulders to find the brain",
        "the body's length or width, as a multiple of the most that a head has",
    ),
    "dark-lesions": Switch(
        "DarkLesionsKept", "keeping dark lesions inside the mask", "the volume of dark bodies in the brain, in mL"
    ),
    "bipolar-ramp": Switch(
        "BipolarCorrection",
        "removing a bipolar readout's phase ramp",
        "the ramp between odd and even echoes, as a multiple of the smallest that is believed",
    ),
    "open-fringes": Switch(
        "OpenFringeLines",
        "unwrapping across open fringe lines",
        "the area over which unwrapping tore the phase, in mm²",
    ),
    "strong-sources": Switch(
        "StrongSourcePass", "a first pass for strong sources", "the volume of bleeds and calcifications, in mL"
    ),
    "ringing-filter": Switch(
        "RingingFilter",
        "filtering voxel-to-voxel ringing",
        "the field's amplitude at the highest frequency over that at 0.6 of it",
    ),
    "b0-world-axes": Switch(
        "B0ReadInWorldAxes",
        "reading B0_dir in world axes",
        "the degrees by which only that reading mends the fit to the magic-angle cone",
    ),
    "sign-flip": Switch(
        "PhaseFlipped",
        "flipping the phase sign",
        "how diamagnetic the veins and deep nuclei are, as a multiple of what is enough",
    ),
    "tv-instead": Switch(
        "TvInsteadOfNetwork",
        "taking total variation's map for an object that is no brain",
        "how uniform most of the object is: the 90th percentile of the field's Laplacian over its median",
    ),
    "linear-blend": Switch(
        "LinearBlend", "blending the networks' map with a linear estimate", "the weight that the blend would get"
    ),
}


@dataclass(frozen=True)
class Decision:
    """The `outcome` is whether the `evidence` exceeds the `threshold`, unless the user has `forced` it."""

    name: str
    evidence: float
    threshold: float
    outcome: bool
    forced: bool = False

    def record(self) -> dict[str, object]:
        """As sidecars and scan records hold it."""
        return {
            "Name": self.name,
            "Evidence": float(f"{self.evidence:.4g}"),
            "Threshold": self.threshold,
            "Outcome": "on" if self.outcome else "off",
            "Forced": self.forced,
        }

    @classmethod
    def from_record(cls, record: dict) -> "Decision":
        return cls(record["Name"], record["Evidence"], record["Threshold"], record["Outcome"] == "on", record["Forced"])


def forced(name: str, force: Force) -> bool | None:
    """The outcome that the user has fixed, if any."""
    assert name in SWITCHES
    return True if f"{name}=on" in force else False if f"{name}=off" in force else None


def decide(name: str, evidence: float, threshold: float, force: Force = ()) -> Decision:
    fixed = forced(name, force)
    outcome = bool(evidence > threshold) if fixed is None else fixed
    return Decision(name, float(evidence), threshold, outcome, fixed is not None)
