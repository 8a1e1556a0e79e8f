"""The report of `calibrate` and `solve`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from phasecal.biascal.records.calibration import Bias, Calibration
from phasecal.formats.solutions.table import SolutionTable
from phasecal.gnss.diagnosis.account import Fate
from phasecal.gnss.solution import Solution
from phasecal.gnss.time import to_iso
from phasecal.tools.report import track_figures
from phasecal.tools.report.bias_figures import convergence_plot, posterior_plot
from phasecal.tools.report.caveats import with_base
from phasecal.tools.report.collector import RunCollector, Track
from phasecal.tools.report.page import Plot, Section, Table, Verdict, write_page
from phasecal.tools.report.position_figures import position_plot, position_table
from phasecal.tools.report.signal_figures import residual_plot, residual_table, sky_plot
from phasecal.tools.text.biases import BIAS_HEADER, bias_notes, bias_row, event_text, pair_name
from phasecal.tools.text.places import base_text, datum_text
from phasecal.workflows.running.pair_diagnosis import PairDiagnosis
from phasecal.workflows.solve import Solving

_GOOD_FIX_SHARE = 0.9
_LISTED_EVENTS = 20


def write_calibrate_report(path: Path, collector: RunCollector) -> None:
    """Write the page for a finished run, also one that gave no result."""
    places = _place_sections(collector, collector.track, SolutionTable(), ())
    _write(path, "calibrate", collector, collector.track, [], places)


def write_solve_report(
    path: Path, collector: RunCollector, solving: Solving, track: Track, warnings: Sequence[str]
) -> None:
    """`track` holds the final solutions, which the engine's may not be."""
    places = _place_sections(collector, track, solving.table, solving.events)
    _write(path, "solve", collector, track, places, [], warnings)


def _write(
    path: Path,
    command: str,
    collector: RunCollector,
    track: Track,
    first: list[Section],
    last: list[Section],
    warnings: Sequence[str] = (),
) -> None:
    calibration, base = collector.run.calibration(), collector.run.inputs.base_position()
    tracks = {"Without calibration": track}
    if collector.run.options.calibrate:
        tracks = {"With calibration": track, "Without calibration": collector.plain_track}
    scatter = None if track_figures.is_moving(track) else position_plot(tracks)
    sections = [
        *first,
        *_bias_sections(calibration, collector),
        *_signal_sections(collector),
        *_account_sections(collector.run.diagnosis),
        _section("Positions", position_table(tracks), scatter),
        *last,
        _section("Receivers", _receiver_table(calibration), _run_text(calibration)),
    ]
    verdict = _verdict(calibration, tracks, command)
    if command == "solve":
        verdict = with_base(verdict, base, warnings)
    write_page(path, f"phasecal {command}: {pair_name(calibration)}", verdict, sections)


def _account_sections(diagnosis: PairDiagnosis) -> list[Section]:
    shares = diagnosis.account.shares()
    fates = [
        name
        for name in map(diagnosis.account.name_of, Fate)
        if any(name in of for of in shares.values())
    ]
    rows = [
        (band, *(f"{100 * of[name]:.1f} %" if name in of else "" for name in fates))
        for band, of in shares.items()
    ]
    table = Table(("Band", *(name.replace("_", " ").capitalize() for name in fates)), rows)
    lines = [
        f"{line[0].upper()}{line[1:]}."
        for line in (*diagnosis.losses(), *diagnosis.why_few_fixes())
    ]
    return [_section("Where the observations went", table, *lines)] if rows else []


def _place_sections(
    collector: RunCollector, track: Track, grids: SolutionTable, events: Sequence[Solution]
) -> list[Section]:
    base = collector.run.inputs.base_position()
    table = track_figures.coordinate_table(track, base, grids)
    sections = [_section("Coordinates", table, f"{base_text(base)}.", datum_text(grids))]
    if track_figures.is_moving(track):
        plots = (
            track_figures.map_plot(track, base, events),
            track_figures.profile_plot(track, events),
        )
        sections.append(_section("Track", *plots))
    if track_figures.best_solutions(track):
        sections.append(_section("Gaps", *track_figures.gap_blocks(track)))
    if events:
        sections.append(_section("Events", *track_figures.event_blocks(events, grids)))
    return sections


def _section(title: str, *blocks: str | Table | Plot | None) -> Section:
    return Section(title, [block for block in blocks if block])


def _verdict(calibration: Calibration, tracks: dict[str, Track], command: str) -> Verdict:
    biases = calibration.biases
    converged = sum(bias.state == "converged" for bias in biases)
    statuses = next(iter(tracks.values())).statuses
    fixes = [
        f"{name}, {track.statuses['fixed']} of {track.statuses.total()} epochs are fixed."
        for name, track in tracks.items()
    ]
    steps = sum(event.what == "stepped" for event in calibration.events)
    warnings = bias_notes(bias for bias in biases if bias.state != "converged")
    if steps:
        warnings.append("A bias stepped during the run; the values are those after the last step.")
    level: Literal["good", "partial", "bad"]
    if not statuses["fixed"] + statuses["float"]:
        return Verdict("bad", "No result: no epoch could be solved against the base", fixes[:1])
    if command == "solve":
        share = statuses["fixed"] / statuses.total()
        level = "good" if share >= _GOOD_FIX_SHARE else "partial" if share else "bad"
        headline = f"{100 * share:.1f} % of {statuses.total()} epochs fixed"
        counted = [f"{_converged_text(converged, len(biases))}."] if biases else []
        return Verdict(level, headline, [" ".join([*counted, *fixes[1:]]), *warnings])
    level = "bad" if not converged else "partial" if steps or converged < len(biases) else "good"
    word = "Not" if not converged else "Partly" if converged < len(biases) else "Fully"
    headline = f"{word} calibrated: {_converged_text(converged, len(biases))}"
    return Verdict(level, headline, [" ".join(fixes), *warnings])


def _converged_text(converged: int, total: int) -> str:
    if not total:
        return "no phase bias applies to the shared signals"
    return f"{converged} of {total} {'bias' if total == 1 else 'biases'} converged"


def _bias_sections(calibration: Calibration, collector: RunCollector) -> list[Section]:
    biases = calibration.biases
    if not biases:
        return []
    notes = bias_notes(bias for bias in biases if bias.state == "converged")
    events = [event_text(event) for event in calibration.events if event.what != "converged"]
    observed = [bias for bias in biases if bias.state != "unobservable"]
    sections = [_section("Biases", _bias_table(biases), *notes, *events[-_LISTED_EVENTS:])]
    if observed:
        sections.append(_section("Convergence", convergence_plot(observed, collector.biases)))
    if posteriors := posterior_plot(observed, collector.posteriors):
        sections.append(_section("Posterior over time", posteriors))
    return sections


def _bias_table(biases: Sequence[Bias]) -> Table:
    rows = [
        (*bias_row(bias), " ".join(bias.rover_signals), " ".join(bias.base_signals))
        for bias in biases
    ]
    return Table((*BIAS_HEADER, "Rover signals", "Base signals"), rows)


def _signal_sections(collector: RunCollector) -> list[Section]:
    epochs = [epoch for epoch in collector.signals if len(epoch.satellite)]
    if not epochs:
        return []
    return [
        _section("Sky", sky_plot(epochs)),
        _section("Residuals", residual_plot(epochs), residual_table(epochs)),
    ]


def _receiver_table(calibration: Calibration) -> Table:
    rows = [
        (
            role,
            station.marker,
            station.receiver,
            station.serial,
            station.firmware,
            station.antenna,
            f"{station.antenna_offset_enu_m[2]:.3f}",
            ", ".join(f"{name}: {value}" for name, value in station.settings.items()),
        )
        for role, station in (("Rover", calibration.rover), ("Base", calibration.base))
    ]
    header = "", "Marker", "Receiver", "Serial", "Firmware", "Antenna", "Height, m", "Settings"
    return Table(header, rows)


def _run_text(calibration: Calibration) -> str | None:
    if calibration.start_ns is None or calibration.end_ns is None:
        return None
    method = "".join(f", {name} {value}" for name, value in calibration.method.items())
    return f"{to_iso(calibration.start_ns)} to {to_iso(calibration.end_ns)} GPS time{method}."
