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
from phasecal.files.numbers import with_plain_signs
from phasecal.files.text import read_table
from phasecal.gnss.signals import select_bands
from phasecal.sources.opening import is_live
from phasecal.sources.stored import exists, find_files
from phasecal.tools.batch.options import JOBS, BatchArguments, Job
from phasecal.workflows.jobs.declaring import listed

_REQUIRED = ("name", "rover", "base")
_TEXTS = ("date", "signals", "start", "end", "base_llh", "rover_antenna", "base_antenna")
_POSITIONS = ("base_xyz", "rover_xyz")
_NUMBERS = ("mask", "base_average", "rover_antenna_height", "base_antenna_height")
_OPTIONAL = ("nav", "pair", *_TEXTS, *_POSITIONS, *_NUMBERS)
_BASE_PLACES = ("base_xyz", "base_llh", "base_average")
_FILE_LISTS, _FILES = ("nav", "sp3", "antex"), ("calibration", "noise", "geoid", *_POSITIONS)
_RESERVED_NAMES = ("summary", "history")  # a track by this name would be the batch's own table
_FORBIDDEN_IN_NAMES = '/\\:*?"<>|'
_LONGEST_NAME_BYTES = 200


def fingerprint(job: Job) -> str:
    """Differs when the row or an option does, so that a rerun knows what is finished."""
    chosen = {f.name: value for f in fields(job) if (value := getattr(job, f.name)) != f.default}
    return hashlib.sha256(
        ascii([type(job).__name__, *sorted(chosen.items())]).encode()
    ).hexdigest()[:16]


def input_files(job: Job) -> list[Path]:
    """Return those of a job's input files that exist."""
    named = [job.rover, job.base, *listed(job.nav), *listed(job.sp3), *listed(job.antex)]
    found: list[Path] = []
    for spec in filter(None, [*named, *(getattr(job, name, None) for name in _FILES)]):
        try:
            found += filter(exists, find_files(str(spec)))
        except InputError:
            continue  # the worker reports it
    return found


@dataclass(frozen=True, slots=True)
class Row:
    name: str
    pair: str  # rows with the same text share a history
    job: Job | None  # with absolute paths
    problem: str = ""  # why there is no job


def read_manifest(path: Path, arguments: BatchArguments) -> list[Row]:
    """Return every row, the unusable ones with their problem. Cells override the arguments."""
    arguments.source_options()  # a mistyped option is one refusal, not a failure of every row
    select_bands(arguments.signals)
    job_type, defaults = JOBS[arguments.command], _anchored(arguments.chosen())
    table = read_table(path, _REQUIRED, _OPTIONAL)
    if not table:
        raise InputError(f"{path}: there is no row under the header; add one for each pair")
    rows, names = [], set(_RESERVED_NAMES if arguments.command == "solve" else ())
    for cells in table:
        name = cells["name"]
        try:
            _check_name(name, names)
            names.add(name.casefold())
            job = _job(job_type, cells, path.absolute().parent, defaults)
            rows.append(Row(name, cells["pair"], job))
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
        raise InputError("an earlier row or a table has this name; give each row its own")


def _anchored(options: dict[str, Any]) -> dict[str, Any]:
    """Make the paths of the command line absolute, because workers run in other folders."""
    here, anchored = Path.cwd(), dict(options)
    for name in options.keys() & _FILE_LISTS:
        anchored[name] = [_located(spec, here) for spec in listed(options[name])]
    for name in options.keys() & _FILES:
        anchored[name] = _position(options[name], here)
    return anchored


def _job(
    job_type: type[Job], cells: Mapping[str, str], folder: Path, defaults: Mapping[str, Any]
) -> Job:
    for role in ("rover", "base"):
        if not cells[role]:
            raise InputError(f"the {role} is empty; give a file or a glob")
    own: dict[str, Any] = {name: cells[name] for name in _TEXTS if cells[name]}
    own |= {name: _position(cells[name], folder) for name in _POSITIONS if cells[name]}
    own |= {name: _number(name, cells[name]) for name in _NUMBERS if cells[name]}
    overridden = _BASE_PLACES if own.keys() & _BASE_PLACES else ()
    options = {name: value for name, value in defaults.items() if name not in overridden} | own
    rover, base = _located(cells["rover"], folder), _located(cells["base"], folder)
    options["nav"] = [*_navigation(cells["nav"], folder), *options.get("nav", ())]
    # So that one manifest serves every command, `rover_xyz` is passed over where it has no use.
    known = {field.name for field in fields(job_type)}
    return job_type(rover, base, **{name: options[name] for name in options.keys() & known})


def _number(column: str, cell: str) -> float:
    try:
        return float(with_plain_signs(cell).replace(",", "."))
    except ValueError:
        raise InputError(f"the {column} {cell!r} is not a number") from None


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
