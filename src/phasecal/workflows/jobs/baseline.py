"""What `baseline` takes."""

from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal

from phasecal.errors import InputError
from phasecal.workflows.jobs.declaring import Option
from phasecal.workflows.jobs.grids import GridArguments
from phasecal.workflows.jobs.pair import Noise, PairJob
from phasecal.workflows.jobs.sources import JsonOutput


@dataclass(frozen=True, kw_only=True)
class BaselineArguments(GridArguments):
    """What `baseline` shares with a batch of its runs."""

    estimator: Annotated[
        Literal["ls", "vce", "sve"],
        Option(
            None,
            "ls: least squares. vce: with system weights from the residuals. "
            "sve: also with smooth systematic errors, such as multipath.",
        ),
    ] = "sve"
    smoothing: Annotated[
        Literal["fast", "gcv", "vce"] | None,
        Option(None, "How sve chooses each error's smoothness. Default: fast."),
    ] = None
    magnitude: Annotated[
        float | None,
        Option(
            "CYCLES",
            "The prior size of sve's errors. Default: from the residuals, by elevation.",
            within=(0.001, 10),
        ),
    ] = None
    window: Annotated[
        float | None,
        Option(
            "MINUTES",
            "Also adjust consecutive windows, for their repeatability.",
            within=(0.1, 100_000),
        ),
    ] = None
    interval: Annotated[
        float | None,
        Option(
            "SECONDS",
            "Use one epoch in this time. Default: all, up to 120,000 phases.",
            within=(0.01, 3600),
        ),
    ] = None
    noise: Noise = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.estimator != "sve" and (self.smoothing is not None or self.magnitude is not None):
            raise InputError("--smoothing and --magnitude apply only to --estimator sve")


@dataclass(frozen=True, kw_only=True)
class BaselineJob(BaselineArguments, PairJob):
    gives_positions: ClassVar[bool] = True

    output: JsonOutput = None
