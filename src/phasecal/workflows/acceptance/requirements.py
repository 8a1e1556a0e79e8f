"""The file of requirements. Its keys are the fields of Requirements."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, TypeAlias

from phasecal.errors import InputError
from phasecal.files.text import read_toml
from phasecal.files.toml_tables import between, updated
from phasecal.gnss.coordinates import parse_xyz
from phasecal.gnss.signals import check_signal_group

FORMAT = 1


def _check_band(name: str) -> None:
    check_signal_group(name)
    if name[2:]:
        raise ValueError(f"{name} is one tracking code; name its band, {name[:2]}")


def _groups(text: str) -> list[str]:
    return list(dict.fromkeys(re.findall(r"[^\s,;]+", text.upper())))


def _check_groups(text: str) -> None:
    for name in _groups(text) or [""]:
        check_signal_group(name)


def _check_text(text: str) -> None:
    if not text.strip():
        raise ValueError("it is empty; fill it in, or leave the key out")


def _check_share(value: float) -> None:
    if not 0 <= value <= 1:
        raise ValueError(f"{value:g} is not between 0 and 1; write 95 % as 0.95")


Size: TypeAlias = Annotated[float, between(0, 1e9)]
Share: TypeAlias = Annotated[float, _check_share]
Text: TypeAlias = Annotated[str, _check_text]
ByBand: TypeAlias = Size | Mapping[Annotated[str, _check_band], Size]
Position: TypeAlias = Annotated[
    tuple[float, float, float], lambda xyz_m: parse_xyz(" ".join(map(str, xyz_m)), "the marker")
]


@dataclass(frozen=True, kw_only=True)
class Requirements:
    """None is no requirement."""

    receiver: Text | None = None
    firmware: Text | None = None
    min_duration_s: Size | None = None
    signals: Annotated[str, _check_groups] | None = None
    min_tracked_share: Share = 0.9
    min_satellites: Size | None = None
    min_rate_hz: Size | None = None
    max_gap_s: Size | None = None
    max_missing_share: Share | None = None
    min_cn0_dbhz: ByBand | None = None
    max_slips_per_1000: Size | None = None
    max_code_noise_m: ByBand | None = None
    max_phase_noise_m: Size | None = None
    max_delay_s: Size | None = None

    max_time_to_first_fix_s: Size | None = None
    min_fix_rate: Share | None = None
    max_correction_age_s: Size | None = None
    max_phase_residual_m: Size | None = None
    fixes_at_xyz_m: Position | None = None
    biases_as: Text | None = None
    # Half of the 8 mm/channel that must fail, and several sigmas of a converged bias.
    max_ifb_change_m: Annotated[float, between(0, 0.1)] = 0.004
    max_isb_change_cycles: Annotated[float, between(0, 0.5)] = 0.1

    @property
    def signal_groups(self) -> list[str]:
        return _groups(self.signals or "")


def load_requirements(path: Path) -> Requirements:
    table = dict(read_toml(path))
    version = table.pop("format", None)
    if version is None:
        raise InputError(f"{path}: it states no format; begin it with format = {FORMAT}")
    if type(version) is not int or version < FORMAT:
        raise InputError(f"{path}: format {version!r} is no version; write format = {FORMAT}")
    if version > FORMAT:
        raise InputError(f"{path}: format {version} is newer than {FORMAT}; upgrade phasecal")
    if isinstance(names := table.get("signals"), list):
        table["signals"] = ",".join(map(str, names))
    for key, value in table.items():
        if value == {} or (isinstance(value, float) and math.isnan(value)):
            raise InputError(f"{path}: {key} holds no limit; give one, or leave the key out")
    try:
        requirements = updated(Requirements(), table)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if requirements.biases_as is None:
        return requirements
    # The file may have been written on Windows.
    calibration = path.parent / requirements.biases_as.replace("\\", "/")
    return replace(requirements, biases_as=str(calibration))
