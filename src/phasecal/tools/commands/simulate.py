"""phasecal simulate"""

import logging
import math
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from phasecal.errors import InputError

if TYPE_CHECKING:
    from phasecal.simulator.scenario import Scenario
    from phasecal.simulator.stream_options import WireFormat

_log = logging.getLogger(__name__)

_SERVED_S = 3600  # how long virtual receivers run when nothing says otherwise


class Format(StrEnum):
    rinex = "rinex"
    ubx = "ubx"
    sbf = "sbf"
    trimble = "trimble"
    rtcm3 = "rtcm3"


def _option(metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


def run(
    output: Annotated[
        Path | None, _option("DIR", "Write files into this folder.", "-o", "--output")
    ] = None,
    serial: Annotated[bool, _option(None, "Serve on virtual ports instead.", "--serial")] = False,
    replay: Annotated[Path | None, _option("FILE", "Serve this recording.")] = None,
    scenario: Annotated[
        str | None, _option("FILE", "A scenario file, or a shipped name such as mixed-pair.")
    ] = None,
    format: Annotated[
        Format | None, _option(None, "Default: rinex in files, ubx on ports.")
    ] = None,
    epochs: Annotated[int | None, _option("N", "Default: 120 in files, 3600 on ports.")] = None,
    ifb_rate: Annotated[
        float | None, _option("M", "The rover's GLONASS IFB rate in metres per channel.")
    ] = None,
    fractional_isb: Annotated[
        list[str] | None, _option("E1=CYCLES", "The rover's phase bias on a band. Repeatable.")
    ] = None,
    seed: Annotated[int | None, _option("N", "The same seed gives the same bytes.")] = None,
    speed: Annotated[float, _option("X", "Times real time; inf is as fast as it is read.")] = 1.0,
    tcp: Annotated[bool, _option(None, "Serve on local TCP ports.", "--tcp")] = False,
    nav: Annotated[
        list[str] | None, _option("FILE", "Navigation data for --replay. Repeatable.")
    ] = None,
    date: Annotated[
        str | None, _option("YYYY-MM-DD", "Of a replayed log that holds no week number.")
    ] = None,
) -> None:
    """Make synthetic receivers, as files or on virtual ports, or replay a recording."""
    from phasecal.tools.options import SourceArguments

    served = serial or tcp or replay is not None
    _check_choices(output, served, format, speed)
    sources = SourceArguments(date=date, epochs=epochs).source_options()
    biases = _bias_keys(ifb_rate, fractional_isb or [])
    wire_format = None if format in (None, Format.rinex) else cast("WireFormat", str(format))
    if replay is not None:
        from phasecal.simulator.serving.serve import serve_replay

        if scenario is not None:
            raise InputError("--replay serves a recording and --scenario makes one; give only one")
        serve_replay(
            replay,
            speed=speed,
            tcp=tcp,
            format=wire_format,
            ifb_rate=biases.get("ifb_rate_m", 0.0),
            fractional_isb=biases["fractional_isb"],
            nav=nav or (),
            date_ns=sources.date_ns,
            epochs=epochs,
        )
        return
    if nav or date:
        raise InputError(
            "--nav and --date belong to --replay; a scenario has the keys navigation and start"
        )
    if served and scenario is None and epochs is None:
        epochs = _SERVED_S
    chosen = _scenario(scenario, epochs, seed, biases, wire_format)
    if output is None:
        from phasecal.simulator.serving.serve import serve_scenario

        serve_scenario(chosen, speed=speed, tcp=tcp)
    else:
        _write(chosen, output, wire_format, [scenario] if scenario else [])


def _check_choices(output: Path | None, served: bool, format: Format | None, speed: float) -> None:
    if output is None and not served:
        raise InputError("say where the receivers go: -o DIR for files, --serial for virtual ports")
    if output is not None and served:
        raise InputError("-o writes files; --serial, --tcp and --replay serve ports; give only one")
    if served and format is Format.rinex:
        raise InputError("--format: no receiver sends RINEX; choose ubx, sbf, trimble or rtcm3")
    if not speed > 0:
        raise InputError(f"--speed: {speed:g} would never send; give more than 0, or inf")


def _bias_keys(ifb_rate: float | None, fractional_isb: list[str]) -> dict[str, Any]:
    """Return the bias options as the keys of a scenario's receiver, checked."""
    from phasecal.simulator.scenario import Biases
    from phasecal.simulator.tables import updated

    cycles = {}
    for word in ",".join(fractional_isb).replace(",", " ").split():
        band, _, number = word.partition("=")
        try:
            cycles[band.upper()] = float(number)
        except ValueError:
            raise InputError(
                f"--fractional-isb: {word!r} is not BAND=CYCLES; write it as E1=0.25"
            ) from None
    if ifb_rate is not None and not abs(ifb_rate) <= 1:
        raise InputError(
            f"--ifb-rate: {ifb_rate:g} is not between -1 and 1; the unit is metres per channel"
        )
    keys = {"fractional_isb": cycles} | ({} if ifb_rate is None else {"ifb_rate_m": ifb_rate})
    try:
        updated(Biases(), keys)
    except InputError as error:
        raise InputError(str(error).replace("fractional_isb", "--fractional-isb", 1)) from None
    return keys


def _scenario(
    name: str | None,
    epochs: int | None,
    seed: int | None,
    biases: dict[str, Any],
    wire_format: "WireFormat | None",
) -> "Scenario":
    from phasecal.simulator.scenario import Scenario, load_scenario

    scenario = Scenario() if name is None else load_scenario(name)
    # A bias on a band asks for that band.
    bands = [scenario.signals, *(group[:2] for group in biases["fractional_isb"] if group[1:])]
    stream = {"stream": {"format": wire_format}} if wire_format else {}
    given = {key: value for key, value in (("epochs", epochs), ("seed", seed)) if value is not None}
    return scenario.changed(signals=",".join(bands), rover=biases | stream, base=stream, **given)


def _write(
    scenario: "Scenario", folder: Path, wire_format: "WireFormat | None", inputs: list[str]
) -> None:
    from phasecal.simulator.generator import Simulation
    from phasecal.simulator.output import write_simulation
    from phasecal.tools.progress import Progress

    total = sum(
        math.ceil(scenario.duration_s / (receiver.interval_s or scenario.interval_s))
        for receiver in (scenario.rover, scenario.base)
    )
    progress: Progress = Progress("simulating", lambda: min(progress.count / total, 1.0))
    with progress:
        paths = write_simulation(
            Simulation(scenario), folder, wire_format, inputs, progress.advance
        )
    _log.info("wrote %s to %s", ", ".join(path.name for path in paths), folder)
