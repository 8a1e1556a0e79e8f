"""The choices that shape an RTK run."""

import math
from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias, get_args

from phasecal.arrays import Triple, Vector
from phasecal.errors import InputError, naming_keywords
from phasecal.gnss.signals import select_bands
from phasecal.rtk.observations.differences import SingleDifferences

Mode: TypeAlias = Literal["kinematic", "static", "single-epoch"]
Likelihood: TypeAlias = Literal["distance", "ratio"]

DEFAULT_MASK_DEG = 10.0

_GROUND_RADIUS_M = 6.35e6, 6.39e6  # from under the poles to above the equator's mountains


class NoiseModel(Protocol):
    def variances_m2(self, differences: SingleDifferences) -> tuple[Vector, Vector]:
        """Return the code and the phase variance of each single difference."""


@dataclass(frozen=True, slots=True, kw_only=True)
class EngineOptions:
    """How the engine positions and calibrates."""

    mode: Mode = "kinematic"
    signals: str | None = None  # such as "G1,R1,E"; None is all
    mask_deg: float = DEFAULT_MASK_DEG
    base_xyz_m: Triple | None = None  # the base marker; None is what the base declares
    rover_xyz_m: Triple | None = None  # the rover marker, where the baseline is known
    max_age_s: float = 30.0
    calibrate: bool = True  # False leaves GLONASS float and fixes nothing across systems
    inter_system: bool = True
    cross_frequency: bool = False  # also join bands of unlike frequency, such as R1 with G1
    declared_priors: bool = True  # start from what RTCM 1230 and RINEX headers declare
    likelihood: Likelihood = "distance"
    particles: int = 200
    seed: int = 0
    noise: NoiseModel | None = None

    @naming_keywords({"--signals": "signals"})
    def __post_init__(self) -> None:
        select_bands(self.signals)
        on_ground = "earth-fixed X, Y and Z of a point on the ground, in metres"
        for name, is_usable, wanted in (
            ("mode", self.mode in get_args(Mode), " or ".join(get_args(Mode))),
            ("likelihood", self.likelihood in get_args(Likelihood), "distance or ratio"),
            ("mask_deg", 0 <= self.mask_deg < 90, "0 to under 90 degrees"),
            ("max_age_s", 0 <= self.max_age_s <= 3600, "0 to 3600 seconds"),
            ("particles", 20 <= self.particles <= 100_000, "20 to 100000"),
            ("seed", self.seed >= 0, "0 or more"),
            ("base_xyz_m", _is_absent_or_on_ground(self.base_xyz_m), on_ground),
            ("rover_xyz_m", _is_absent_or_on_ground(self.rover_xyz_m), on_ground),
        ):
            if not is_usable:
                raise InputError(f"{name}: {getattr(self, name)!r} cannot be used; give {wanted}")


def _is_absent_or_on_ground(xyz_m: Triple | None) -> bool:
    lowest_m, highest_m = _GROUND_RADIUS_M
    return xyz_m is None or (len(xyz_m) == 3 and lowest_m < math.hypot(*xyz_m) < highest_m)
