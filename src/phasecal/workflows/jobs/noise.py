"""What `noise` takes."""

from dataclasses import dataclass
from typing import Annotated, Literal

from phasecal.workflows.jobs.declaring import Option
from phasecal.workflows.jobs.pair import PairJob
from phasecal.workflows.jobs.sources import JsonOutput


@dataclass(frozen=True, kw_only=True)
class NoiseJob(PairJob):
    output: JsonOutput = None
    model: Annotated[
        Literal["edm", "rsm1", "rsm2", "rsm3", "cn0"],
        Option(
            None,
            "The model to save. edm: 3 mm and 0.3 m over sin e. rsm1: scaled for each system. "
            "rsm2: for each band and observable. rsm3: curves fitted to single satellites. "
            "cn0: curves in elevation and C/N0, for a site with obstructions.",
        ),
    ] = "rsm3"
