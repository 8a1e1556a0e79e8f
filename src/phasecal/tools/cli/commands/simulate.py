"""`phasecal simulate`"""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from phasecal.errors import InputError
from phasecal.tools.cli.options import expand_options
from phasecal.tools.cli.terminal import Terminal
from phasecal.workflows.jobs.simulate import SimulateJob
from phasecal.workflows.jobs.sources import SourceArguments

_SERVED_S = 3600  # how long virtual receivers run when nothing says otherwise


def _option(metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


@expand_options
def run(
    job: SimulateJob,
    serial: Annotated[bool, _option(None, "Serve on virtual ports instead.", "--serial")] = False,
    replay: Annotated[Path | None, _option("FILE", "Serve this recording.")] = None,
    speed: Annotated[float, _option("X", "Times real time; inf is as fast as it is read.")] = 1.0,
    tcp: Annotated[bool, _option(None, "Serve on local TCP ports.", "--tcp")] = False,
    ports: Annotated[
        Path | None, _option("DIR", "Put the ports at DIR/rover and DIR/base, or DIR/replay.")
    ] = None,
    factory_settings: Annotated[
        bool, _option(None, "Start as new receivers do: a u-blox sends NMEA.", "--factory-settings")
    ] = False,
    baud: Annotated[
        int | None, _option("N", "Give the ports a baud rate. Default: none, as on USB.")
    ] = None,
    nav: Annotated[
        list[str] | None, _option("FILE", "Navigation data for --replay. Repeatable.")
    ] = None,
    date: Annotated[
        str | None, _option("YYYY-MM-DD", "Of a replayed log that holds no week number.")
    ] = None,
) -> None:
    """Make synthetic receivers, as files or on virtual ports, or replay a recording."""
    from phasecal.workflows.simulate import bias_keys, scenario_of, simulate, wire_format

    served = serial or tcp or replay is not None or ports is not None
    settings = {"factory_settings": True} if factory_settings else {}
    stream: dict[str, Any] = settings | ({} if baud is None else {"baud": baud})
    if stream and (replay is not None or not served):
        raise InputError("--factory-settings and --baud belong to the receivers of --serial")
    _check_choices(job, served, speed)
    if replay is not None:
        from phasecal.simulator.serving.serve import serve_replay

        if job.scenario is not None:
            raise InputError("--replay serves a recording and --scenario makes one; give only one")
        biases = bias_keys(job)
        serve_replay(
            replay,
            speed=speed,
            tcp=tcp,
            ports=ports,
            format=wire_format(job),
            ifb_rate=biases.get("ifb_rate_m", 0.0),
            fractional_isb=biases["fractional_isb"],
            nav=nav or (),
            date_ns=SourceArguments(date=date, epochs=job.epochs).source_options().date_ns,
            epochs=job.epochs,
        )
    elif nav or date:
        raise InputError(
            "--nav and --date belong to --replay; a scenario has the keys navigation and start"
        )
    elif served:
        from phasecal.simulator.serving.serve import serve_scenario

        if job.scenario is None and job.epochs is None:
            job = replace(job, epochs=_SERVED_S)
        scenario = scenario_of(job).changed(rover={"stream": stream}, base={"stream": stream})
        serve_scenario(scenario, speed=speed, tcp=tcp, ports=ports)
    else:
        simulate(job, Terminal())


def _check_choices(job: SimulateJob, served: bool, speed: float) -> None:
    if job.output is None and not served:
        raise InputError("say where the receivers go: -o DIR for files, --serial for virtual ports")
    if job.output is not None and served:
        raise InputError(
            "-o writes files; --serial, --tcp, --ports and --replay serve; give only one"
        )
    if served and job.format == "rinex":
        raise InputError("--format: no receiver sends RINEX; choose ubx, sbf, trimble or rtcm3")
    if not speed > 0:
        raise InputError(f"--speed: {speed:g} would never send; give more than 0, or inf")
