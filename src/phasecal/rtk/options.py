"""The choices that shape an RTK run."""

from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias

from phasecal.arrays import Triple, Vector
from phasecal.biascal.likelihoods import Likelihood
from phasecal.rtk.differences import SingleDifferences

Mode: TypeAlias = Literal["kinematic", "static", "single-epoch"]

DEFAULT_MASK_DEG = 10.0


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
