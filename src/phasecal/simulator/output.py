"""A simulation as a folder of files."""

import json
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from phasecal.errors import InputError, NoResultError
from phasecal.files.writing import atomic_output, check_output
from phasecal.formats.rinex import write_navigation, write_observations
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.records import Epoch, Record
from phasecal.gnss.time import to_iso
from phasecal.rtk.observations.pairing import Role
from phasecal.simulator.generator import Simulation
from phasecal.simulator.stream_options import SUFFIXES, WireFormat

_ROLES: tuple[Role, ...] = ("rover", "base")


def write_simulation(
    simulation: Simulation,
    folder: Path,
    wire_format: WireFormat | None = None,
    inputs: Iterable[Path | str] = (),
    on_epoch: Callable[[], None] = lambda: None,
) -> list[Path]:
    """Write both receivers (as RINEX unless a wire format is named), navigation and truth."""
    scenario = simulation.scenario
    moving = scenario.rover.moves
    suffix = SUFFIXES[wire_format] if wire_format else ".obs"
    paths = {role: folder / f"{role}{suffix}" for role in _ROLES}
    navigation, truth, track = folder / "nav.rnx", folder / "truth.json", folder / "track.csv"
    written = [*paths.values(), navigation, truth, *([track] if moving else [])]
    for role in _ROLES:
        if not any(isinstance(record, Epoch) for record in simulation.records(role)):
            raise NoResultError(
                f"the {role} sees no satellite; check the scenario's satellites, masks and outages"
            )
    _prepare(folder, written, [*inputs, *filter(None, [scenario.navigation])])
    for role, path in paths.items():
        records = _counted(simulation.records(role), on_epoch)
        if wire_format is None:
            write_observations(path, records)
        else:
            _write_stream(path, simulation, role, records, wire_format)
    write_navigation(navigation, simulation.navigation_records)
    with atomic_output(truth) as file:
        file.write(json.dumps(simulation.truth.to_json(), indent=2) + "\n")
    if moving:
        _write_track(track, simulation)
    return written


def _prepare(folder: Path, paths: list[Path], inputs: list[Path | str]) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot make this folder: {error.strerror}; choose another"
        ) from None
    for path in paths:
        check_output(path, inputs)


def _counted(records: Iterable[Record], on_epoch: Callable[[], None]) -> Iterator[Record]:
    for record in records:
        yield record
        if isinstance(record, Epoch):
            on_epoch()


def _write_stream(
    path: Path,
    simulation: Simulation,
    role: Role,
    records: Iterable[Record],
    wire_format: WireFormat,
) -> None:
    from phasecal.simulator.wire import encode_stream

    scenario = simulation.scenario
    options = (scenario.rover if role == "rover" else scenario.base).stream
    everything = chain(simulation.navigation_records, records)
    with atomic_output(path, "wb") as file:
        for _, data in encode_stream(everything, wire_format, options=options, seed=scenario.seed):
            file.write(data)


def _write_track(path: Path, simulation: Simulation) -> None:
    with atomic_output(path) as file:
        file.write("time,x_m,y_m,z_m,ve_mps,vn_mps,vu_mps\n")
        for record in simulation.records("rover"):
            if isinstance(record, Epoch):
                xyz_m = simulation.truth.rover_at(record.time_ns)
                enu_mps = enu_axes(np.array(xyz_m)) @ simulation.truth.velocity_at(record.time_ns)
                numbers = (f"{value:.4f}" for value in (*xyz_m, *enu_mps))
                file.write(",".join([to_iso(record.time_ns), *numbers]) + "\n")
