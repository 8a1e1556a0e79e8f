"""The manifest: one row for each pair and day."""

import glob
import hashlib
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path, PureWindowsPath
from typing import Any

from phasecal.errors import InputError
from phasecal.files.text import read_table
from phasecal.gnss.signals import select_bands
from phasecal.sources.opening import is_live
from phasecal.sources.stored import exists, find_files
from phasecal.workflows.jobs.calibrate import CalibrateJob, MethodArguments
from phasecal.workflows.jobs.declaring import listed
from phasecal.workflows.jobs.pair import StationArguments

_REQUIRED = ("name", "rover", "base")
_SOURCE_COLUMNS = ("date", "signals", "start", "end")
_OPTIONAL = ("nav", "pair", "base_xyz", "base_llh", "rover_xyz", "mask", *_SOURCE_COLUMNS)
_FORBIDDEN_IN_NAMES = '/\\:*?"<>|'
_LONGEST_NAME_BYTES = 200


def fingerprint(job: CalibrateJob) -> str:
    """Differs when the row or an option does, so that a rerun knows what is finished."""
    chosen = {f.name: value for f in fields(job) if (value := getattr(job, f.name)) != f.default}
    return hashlib.sha256(ascii(sorted(chosen.items())).encode()).hexdigest()[:16]


def input_files(job: CalibrateJob) -> list[Path]:
    """Return those of a job's input files that exist."""
    named = [job.rover, job.base, *listed(job.nav), *listed(job.sp3), *listed(job.antex)]
    found: list[Path] = []
    for spec in filter(None, [*named, job.calibration, job.base_xyz]):
        try:
            found += filter(exists, find_files(str(spec)))
        except InputError:
            continue  # the worker reports it
    return found


@dataclass(frozen=True, slots=True)
class Row:
    name: str
    pair: str  # rows with the same text share a history
    job: CalibrateJob | None  # with absolute paths
    problem: str = ""  # why there is no job


def read_manifest(path: Path, pair: StationArguments, method: MethodArguments) -> list[Row]:
    """Return every row, the unusable ones with their problem. Cells override the arguments."""
    pair.source_options()  # a mistyped option is one refusal, not a failure of every row
    select_bands(pair.signals)
    table = read_table(path, _REQUIRED, _OPTIONAL)
    if not table:
        raise InputError(f"{path}: there is no row under the header; add one for each pair")
    defaults = _anchored(vars(pair) | vars(method))
    rows, names = [], set[str]()
    for cells in table:
        name = cells["name"]
        try:
            _check_name(name, names)
            names.add(name.casefold())
            rows.append(Row(name, cells["pair"], _job(cells, path.absolute().parent, defaults)))
        except InputError as error:
            rows.append(Row(name, cells["pair"], None, str(error)))
    return rows


def _check_name(name: str, taken: set[str]) -> None:
    if not name:
        raise InputError("the name is empty; it names the result file")
    if (
        not name.isprintable()
        or set(name) & set(_FORBIDDEN_IN_NAMES)
        or name.startswith(".")
        or name.encode(sys.getfilesystemencoding(), "replace").count(b"?")
        or len(name.encode()) > _LONGEST_NAME_BYTES
        or re.fullmatch(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", name, re.IGNORECASE)
    ):
        raise InputError("the name cannot be a file name; use a short one of letters, digits and -")
    if name.casefold() in taken:  # many file systems ignore case
        raise InputError("an earlier row has this name; give each row its own")


def _anchored(options: dict[str, Any]) -> dict[str, Any]:
    """Make the paths of the command line absolute, because workers run in other folders."""
    here, anchored = Path.cwd(), dict(options)
    for name in ("nav", "sp3", "antex"):
        anchored[name] = [_located(spec, here) for spec in listed(options[name])] or None
    for name in ("base_xyz", "rover_xyz", "calibration"):
        anchored[name] = options[name] and _position(options[name], here)
    return anchored


def _job(cells: Mapping[str, str], folder: Path, defaults: Mapping[str, Any]) -> CalibrateJob:
    for role in ("rover", "base"):
        if not cells[role]:
            raise InputError(f"the {role} is empty; give a file or a glob")
    options = {**defaults, **{column: cells[column] for column in _SOURCE_COLUMNS if cells[column]}}
    if cells["base_xyz"] or cells["base_llh"]:
        options["base_xyz"] = _position(cells["base_xyz"], folder) or None
        options["base_llh"] = cells["base_llh"] or None
    if cells["rover_xyz"]:
        options["rover_xyz"] = _position(cells["rover_xyz"], folder)
    try:
        options["mask"] = (
            float(cells["mask"].replace(",", ".")) if cells["mask"] else options["mask"]
        )
    except ValueError:
        raise InputError(f"the mask {cells['mask']!r} is not a number of degrees") from None
    rover, base = _located(cells["rover"], folder), _located(cells["base"], folder)
    options["nav"] = [*_navigation(cells["nav"], folder), *listed(options["nav"])]
    return CalibrateJob(rover, base, **options)


def _navigation(cell: str, folder: Path) -> list[str]:
    """Split a list of files at the first kind of separator that leaves names of real files."""
    choices = [
        [_located(part.strip(), folder) for part in re.split(separator, cell) if part.strip()]
        for separator in (r"\n", r"[\n;|]", r"[\n;|,]", r"[\s;|,]")
    ]
    real = (specs for specs in choices if all(map(_matches_a_file, specs)))
    return next(real, choices[1])


def _matches_a_file(spec: str) -> bool:
    try:
        return all(map(exists, find_files(spec)))
    except InputError:
        return False


def _position(text: str, folder: Path) -> str:
    return _located(text, folder) if text and exists(folder / text) else text


def _located(spec: str, folder: Path) -> str:
    """Return a path or glob as seen from `folder`, whichever slashes it was typed with."""
    if is_live(spec):
        raise InputError("a batch reads files; use `phasecal calibrate` for a live source")
    if not exists(folder / spec):
        spec = PureWindowsPath(spec).as_posix()
    if glob.has_magic(spec) and not exists(folder / spec):
        return str(Path(glob.escape(str(folder))) / spec)
    return str(folder / spec)
