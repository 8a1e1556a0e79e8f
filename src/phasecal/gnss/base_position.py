"""The base's position and where it came from: what every relative result rests on."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from phasecal.arrays import Triple
from phasecal.gnss.frames import to_degrees

Origin: TypeAlias = Literal["given", "rtcm", "header", "receiver", "average"]

_ORIGIN_TEXT: dict[Origin, str] = {
    "given": "as given",
    "rtcm": "as the base declares in RTCM",
    "header": "approximate, from its RINEX header",
    "receiver": "approximate, as its receiver reports",
    "average": "approximate, the mean of its own point fixes",
}


@dataclass(frozen=True, slots=True)
class BasePosition:
    xyz_m: Triple  # of the marker
    origin: Origin
    antenna_height_m: float = 0.0

    @property
    def is_approximate(self) -> bool:
        return self.origin not in ("given", "rtcm")

    @property
    def origin_text(self) -> str:
        return _ORIGIN_TEXT[self.origin]

    @property
    def llh(self) -> Triple:
        return to_degrees(self.xyz_m)

    def members(self) -> dict[str, Any]:
        """Return what a JSON result says of its base."""
        return {
            "base_xyz_m": [round(axis_m, 5) for axis_m in self.xyz_m],
            "base_origin": self.origin,
            "base_is_approximate": self.is_approximate,
            "base_antenna_height_m": self.antenna_height_m,
        }

    def __str__(self) -> str:
        return (
            "Base: latitude {:.9f}, longitude {:.9f}, ellipsoidal height {:.4f} m".format(*self.llh)
            + f" ({self.origin_text}), antenna {self.antenna_height_m:z.4f} m above it"
        )
