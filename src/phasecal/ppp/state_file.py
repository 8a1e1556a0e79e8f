"""The state of a run as JSON, from which the next run goes on."""

import json
from collections.abc import Iterable
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from phasecal.arrays import Matrix
from phasecal.errors import InputError
from phasecal.estimation.normal_equations import NormalEquations
from phasecal.files.json_fields import Fields
from phasecal.files.text import read_json
from phasecal.files.writing import atomic_output
from phasecal.gnss.signals import POSITIONING_SYSTEMS, SYSTEM_LETTERS
from phasecal.ppp.arcs import Arc, Arcs
from phasecal.ppp.estimator import JOINT
from phasecal.ppp.filter import FilterState
from phasecal.ppp.parameters import FIRST_ARC, SHARED, ArcEntry, Parameters
from phasecal.ppp.processor import State
from phasecal.ppp.weights import RunningComponents

FORMAT = 1

Record = TypeVar("Record", Arc, ArcEntry)

_KIND = "ppp-state"
_SYSTEMS = tuple(SYSTEM_LETTERS[:POSITIONING_SYSTEMS])
_LARGEST = 1e13


def save_state(state: State, path: Path, inputs: Iterable[Path] = ()) -> None:
    document = {
        "format": FORMAT,
        "kind": _KIND,
        "marker": state.marker,
        "arcs_started": state.arcs.started,
        "jumps_m": state.arcs.jumps_m,
        "arcs": [{"track": track, **asdict(arc)} for track, arc in state.arcs.by_track.items()],
        "filters": {name: _filter_document(each) for name, each in state.filters.items()},
    }
    with atomic_output(path, inputs=inputs) as file:
        file.write(json.dumps(document) + "\n")


def _filter_document(state: FilterState) -> dict[str, Any]:
    return {
        "time_ns": state.time_ns,
        "reference": _SYSTEMS[state.reference],
        "biased": "".join(_SYSTEMS[system] for system in state.biased),
        "arcs": [asdict(arc) for arc in state.parameters.arcs],
        "values_m": state.parameters.values.tolist(),
        "covariance_m2": state.parameters.covariance.tolist(),
        "squares": state.components.squares.tolist(),
        "redundancy": state.components.redundancy.tolist(),
    }


def load_state(path: Path) -> State:
    document = Fields(read_json(path), str(path))
    if document.text("kind") != _KIND:
        raise InputError(f"{path}: this is no saved state; give a file of `ppp --save-state`")
    document.check_format(FORMAT, "state")
    by_track = {_count(entry, "track"): _record(Arc, entry) for entry in document.children("arcs")}
    arcs = Arcs(by_track, _count(document, "arcs_started"), _size(document, "jumps_m"))
    filters = document.child("filters")
    states = {
        name: _filter_state(filters.child(name))
        for name in (JOINT, *_SYSTEMS)
        if name in filters.values
    }
    if not states:
        raise document.refuse("filters", "the state of at least one filter")
    if JOINT not in states:
        try:
            states[JOINT] = _joined(list(states.values()))
        except np.linalg.LinAlgError:
            raise filters.refuse("covariance_m2", "a covariance matrix") from None
    return State(document.text("marker"), arcs, states)


def _joined(states: list[FilterState]) -> FilterState:
    """Sum the filters of single systems, which `--by-system` once saved in place of a joint one."""
    time_ns = max(state.time_ns or 0 for state in states)
    states = [state for state in states if state.time_ns == time_ns]
    origin_m, components = states[0].parameters.values[:SHARED], RunningComponents.nominal()
    parts, size = [], SHARED
    for state in states:
        values, covariance = state.parameters.values.copy(), state.parameters.covariance
        values[:SHARED] -= origin_m  # small numbers keep their digits
        kept = np.r_[:SHARED, FIRST_ARC : len(values)]
        places = np.r_[:SHARED, size : size + len(kept) - SHARED]
        parts.append((places, NormalEquations.of_estimate(values[kept], covariance[kept][:, kept])))
        size += len(kept) - SHARED
        own = slice(state.reference, None, POSITIONING_SYSTEMS)
        components.squares[own] = state.components.squares[own]
        components.redundancy[own] = state.components.redundancy[own]
    values, covariance = NormalEquations.sum_of(parts, size).solve()
    values[:SHARED] += origin_m
    clocks = [SHARED] * (FIRST_ARC - SHARED)  # they start anew
    covariance = np.insert(np.insert(covariance, clocks, 0.0, axis=0), clocks, 0.0, axis=1)
    arcs = [replace(arc) for state in states for arc in state.parameters.arcs]
    return FilterState(
        Parameters(np.insert(values, clocks, 0.0), covariance, arcs), components, time_ns
    )


def _filter_state(entry: Fields) -> FilterState:
    arcs = [_record(ArcEntry, arc) for arc in entry.children("arcs")]
    size, groups = FIRST_ARC + 2 * len(arcs), (2 * POSITIONING_SYSTEMS,)
    covariance_m2 = _array(entry, "covariance_m2", (size, size))
    if (covariance_m2 != covariance_m2.T).any() or np.linalg.eigvalsh(covariance_m2)[0] < -1e-8:
        raise entry.refuse("covariance_m2", "a covariance matrix")
    components = RunningComponents(*(_array(entry, n, groups) for n in ("squares", "redundancy")))
    reference, biased = entry.text("reference"), entry.text("biased")
    if reference not in _SYSTEMS or not set(biased) <= set(_SYSTEMS):
        raise entry.refuse("biased" if reference in _SYSTEMS else "reference", "system letters")
    return FilterState(
        Parameters(_array(entry, "values_m", (size,)), covariance_m2, arcs),
        components,
        _count(entry, "time_ns"),
        _SYSTEMS.index(reference),
        [_SYSTEMS.index(letter) for letter in biased],
    )


def _record(kind: type[Record], entry: Fields) -> Record:
    values: dict[str, Any] = {
        field.name: (_count if field.type is int else _size)(entry, field.name)
        for field in fields(kind)
    }
    return kind(**values)


def _count(entry: Fields, name: str) -> int:
    value = entry.whole(name)
    if value is None or not 0 <= value < 2**62:
        raise entry.refuse(name, "a whole number of zero or more")
    return value


def _size(entry: Fields, name: str) -> float:
    value = entry.number(name)
    never_negative = name in ("step_s", "geometry_free_m2", "wide_lane_m2")
    if not abs(value) < _LARGEST or (never_negative and value < 0):
        raise entry.refuse(name, "the number that was saved")
    return value


def _array(entry: Fields, name: str, shape: tuple[int, ...]) -> Matrix:
    try:
        values = np.array(entry.values.get(name), dtype=np.float64)
        if values.shape == shape and (np.abs(values) < _LARGEST).all():
            return values
    except (TypeError, ValueError, OverflowError):
        pass
    raise entry.refuse(name, f"{' by '.join(map(str, shape))} numbers")
