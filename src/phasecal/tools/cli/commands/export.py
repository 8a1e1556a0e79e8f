"""phasecal export"""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class ExportFormat(StrEnum):
    rtklib = "rtklib"
    rtcm1230 = "rtcm1230"


def run(
    file: Annotated[Path, typer.Argument(metavar="CALIBRATION", help="A calibration file.")],
    to: Annotated[
        ExportFormat,
        typer.Option(help="RTKLIB-EX settings, or the binary message for the base's stream."),
    ],
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="FILE", help="Default: standard output."),
    ] = None,
    station_id: Annotated[
        int | None,
        typer.Option(min=0, max=4095, help="Of the RTCM message. Default: the base's, or 0."),
    ] = None,
    rover_bias: Annotated[
        float | None,
        typer.Option(
            metavar="M",
            help="The GLONASS code-phase bias that the rover takes itself to have, for the RTCM "
            "message. Default: what it declares or its model is known for, or 0.",
        ),
    ] = None,
) -> None:
    """Write a calibration's GLONASS IFB rate for other software."""
    from phasecal.biascal.records.calibration_file import load_calibration
    from phasecal.biascal.records.export import rtcm_1230, rtklib_settings
    from phasecal.biascal.records.own_bias import with_rover_bias
    from phasecal.errors import InputError, NoResultError
    from phasecal.files.writing import atomic_output

    if rover_bias is not None and not abs(rover_bias) <= 655:
        raise InputError(f"--rover-bias: {rover_bias:g} is not between -655 and 655 metres")
    calibration = load_calibration(file)
    try:
        if to is ExportFormat.rtklib:
            data = rtklib_settings(calibration).encode()
        else:
            data = rtcm_1230(with_rover_bias(calibration, rover_bias), station_id)
    except NoResultError as error:
        raise NoResultError(f"{file}: {error}") from None
    if output is not None:
        with atomic_output(output, "wb", inputs=(file,)) as stream:
            stream.write(data)
    elif to is ExportFormat.rtcm1230 and sys.stdout.isatty():
        raise InputError("an RTCM message is binary; pass -o FILE or redirect standard output")
    else:
        sys.stdout.buffer.write(data)
