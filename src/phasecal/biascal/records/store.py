"""The user's earlier calibrations.

Each receiver pair has a folder, and each calibration is one calibration file in it that appears
atomically and never changes. So processes need no lock, and damage to one file costs only that one.
"""

import hashlib
import json
import logging
import os
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

from phasecal.biascal.records.calibration import Bias, Calibration
from phasecal.biascal.records.calibration_file import load_calibration, save_calibration, to_json
from phasecal.biascal.records.relations import chained, swapped
from phasecal.errors import InputError
from phasecal.gnss.records import Station
from phasecal.gnss.time import to_iso

logger = logging.getLogger(__name__)

_PLACEHOLDERS = {"", "UNKNOWN", "NONE", "N/A", "NA"}
_LOOKUP_DEPTH = 50  # calibrations; it keeps the start of a run quick after years of history


def _stated(text: str) -> str:
    name = " ".join(text.upper().split())
    return "" if name.strip("-?0 ") in _PLACEHOLDERS else name


def receiver_identity(station: Station) -> tuple[str, str] | None:
    """Return the model and what tells it from others of that model; None for a nameless one."""
    model, serial = _stated(station.receiver), _stated(station.serial)
    if not model and not serial:
        return None
    return model, serial or f"at {_stated(station.marker) or station.station_id}"


def pair_id(rover: Station, base: Station) -> str | None:
    """Return the name of a pair's folder. It outlasts firmware updates, and so does its history."""
    identities = receiver_identity(rover), receiver_identity(base)
    return None if None in identities else _digest(json.dumps(identities))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def _same_setup(one: Station, other: Station) -> bool:
    same_firmware = _stated(one.firmware) == _stated(other.firmware)
    return same_firmware and dict(one.settings) == dict(other.settings)


class Store:
    """Calibrations by receiver pair. Trouble with the folder is a warning, never an error."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder or _default_folder()

    def save(self, calibration: Calibration) -> Path | None:
        """Add a calibration to its pair's history, and return its file if that was possible."""
        pair = pair_id(calibration.rover, calibration.base)
        if pair is None:
            logger.warning(
                "not stored, because a receiver states neither model nor serial number; "
                "give the calibration file to `solve --calibration`"
            )
            return None
        # Names sort by the time of the data, and the same result twice is one file.
        end = to_iso(calibration.end_ns or 0)[:19].replace(":", "").replace("-", "")
        path = self.folder / pair / f"{end}-{_digest(to_json(calibration))}.json"
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            save_calibration(calibration, path)
        except (OSError, InputError) as error:
            logger.warning("not stored: %s; set PHASECAL_STORE to a writable folder", error)
            return None
        return path

    def pairs(self) -> list[str]:
        return [path.name for path in _listing(self.folder) if path.is_dir()]

    def history(self, pair: str) -> list[Calibration]:
        """Return a pair's calibrations, oldest data first."""
        return list(self._newest_first(pair))[::-1]

    def lookup(self, rover: Station, base: Station) -> Calibration | None:
        """Return the latest converged value of each bias and choice of tracking codes.

        Only calibrations of these receivers with this firmware and these settings count. Where
        there is none in these roles, one in the others serves, or else two with a third receiver.
        """
        # Earlier releases stored a u-blox without the identity of its chip.
        unnumbered = [
            replace(each, serial="") if each.receiver.startswith("u-blox") else each
            for each in (rover, base)
        ]
        found = self._either_way(rover, base)
        if found is None and unnumbered != [rover, base]:
            found = self._either_way(*unnumbered)
        return found or self._through_a_third(rover, base)

    def _either_way(self, rover: Station, base: Station) -> Calibration | None:
        if found := self._in_these_roles(rover, base):
            return found
        found = self._in_these_roles(base, rover)
        return found and swapped(found)

    def _through_a_third(self, rover: Station, base: Station) -> Calibration | None:
        if pair_id(rover, base) is None:
            return None
        chains = []
        for pair in self.pairs():
            for latest in islice(self._newest_first(pair), 1):
                for known, third in ((latest.rover, latest.base), (latest.base, latest.rover)):
                    if receiver_identity(known) == receiver_identity(rover):
                        links = self._either_way(rover, third), self._either_way(third, base)
                        chains += [chained(links[0], links[1])] if links[0] and links[1] else []
        return max((c for c in chains if c.biases), key=lambda c: len(c.biases), default=None)

    def _in_these_roles(self, rover: Station, base: Station) -> Calibration | None:
        pair = pair_id(rover, base)
        if pair is None:
            return None
        matches = [
            calibration
            for calibration in islice(self._newest_first(pair), _LOOKUP_DEPTH)
            if _same_setup(calibration.rover, rover) and _same_setup(calibration.base, base)
        ]
        biases = _latest_biases(matches)
        return replace(matches[0], biases=biases, events=()) if biases else None

    def _newest_first(self, pair: str) -> Iterator[Calibration]:
        files = [path for path in _listing(self.folder / pair) if path.suffix == ".json"]
        for path in sorted(files, key=_age, reverse=True):
            try:
                yield load_calibration(path)
            except InputError as error:
                logger.warning("skipping a file of the store: %s", error)


def _default_folder() -> Path:
    if folder := os.environ.get("PHASECAL_STORE"):
        return Path(folder).expanduser()
    from platformdirs import user_data_path

    return user_data_path("phasecal", appauthor=False) / "calibrations"


def _listing(folder: Path) -> list[Path]:
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except FileNotFoundError:
        return []
    except OSError as error:
        logger.warning("cannot read the store at %s: %s", folder, error.strerror)
        return []


def _age(path: Path) -> tuple[str, int]:
    """Order by the time of the data, and results from the same data by when they were saved."""
    try:
        saved_ns = path.stat().st_mtime_ns
    except OSError:
        saved_ns = 0
    return path.name.partition("-")[0], saved_ns


def _latest_biases(newest_first: list[Calibration]) -> tuple[Bias, ...]:
    biases: dict[object, Bias] = {}
    outdated: set[str] = set()
    for calibration in newest_first:
        for bias in calibration.biases:
            if bias.state == "converged" and bias.label not in outdated:
                biases.setdefault((bias.label, bias.rover_signals, bias.base_signals), bias)
        # Whatever was known before a step is void, even if no new value has been found since.
        outdated |= {e.label for e in calibration.events if e.what in ("stepped", "overruled")}
    return tuple(biases.values())
