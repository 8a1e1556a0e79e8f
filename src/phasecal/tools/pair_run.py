"""One run of the engine over a rover and a base, as every command with that pair needs it."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, TypeAlias

from phasecal.arrays import Triple
from phasecal.errors import NoResultError
from phasecal.gnss.coordinates import parse_llh
from phasecal.gnss.records import Record
from phasecal.gnss.solution import Solution, Status
from phasecal.rtk.engine import Engine
from phasecal.rtk.observations.pairing import Role
from phasecal.rtk.options import DEFAULT_MASK_DEG, EngineOptions
from phasecal.rtk.warm_up import warm_up
from phasecal.sources.opening import is_live, load_navigation
from phasecal.sources.stored import exists, find_files
from phasecal.tools.markers import read_marker
from phasecal.tools.options import PairArguments, SourceArguments
from phasecal.tools.progress import Progress
from phasecal.tools.source_pair import SourcePair

Observer: TypeAlias = Callable[[Role, Record, Solution | None], None]


class PairRun:
    """Iterates one Solution for each rover epoch. Use it in a `with` block.

    `engine_options` are fields of EngineOptions. A run that ends without an RTK solution raises
    the error that explains it, after its last Solution.
    """

    def __init__(
        self,
        rover: str,
        base: str,
        sources: SourceArguments,
        pair: PairArguments,
        *,
        use_store: bool = True,
        quiet: bool = False,
        **engine_options: Any,
    ) -> None:
        self.options = _engine_options(sources, pair, engine_options)
        self.live = is_live(rover) or is_live(base)
        self.navigation = load_navigation(sources.nav, sources.source_options().date_ns)
        self._products = _load_products(pair)
        self.engine = self._first_engine(pair.calibration, use_store and not pair.no_prior)
        source_options = sources.source_options(self.navigation)
        self.sources = SourcePair(rover, base, source_options, pair.max_age, self.navigation)
        self.inputs = (*self.sources.rover.paths, *self.sources.base.paths, *_files(sources, pair))
        self.counts: Counter[Status] = Counter()
        self.latest: Solution | None = None
        self.rows_on_terminal = False  # set it, and the live view makes room for each row
        self._quiet = quiet
        self._observers: list[Observer] = []
        self._stack = ExitStack()

    def add_observer(self, observer: Observer) -> None:
        """Have a function called after each record that the engine has taken."""
        self._observers.append(observer)

    def new_engine(self, **option_changes: Any) -> Engine:
        """Return an engine with this run's orbits and antennas, and no calibration."""
        return Engine(replace(self.options, **option_changes), self.navigation, **self._products)

    def _first_engine(self, calibration_path: Path | None, use_store: bool) -> Engine:
        prior: dict[str, Any] = {}
        if calibration_path is not None:
            from phasecal.biascal.records.calibration_file import load_calibration

            prior["calibration"] = load_calibration(calibration_path)
        elif use_store and self.options.calibrate:
            from phasecal.biascal.records.store import Store

            prior["lookup"] = Store().lookup
        return Engine(self.options, self.navigation, **prior, **self._products)

    def __enter__(self) -> Self:
        self._stack.enter_context(self.sources)
        if self.sources.feed is not None:
            from phasecal.tools.live_view import watch

            warm_up()  # ports open at the first iteration, so no epoch waits for the compiler
            if not self._quiet:
                self._stack.enter_context(watch(self, self.sources.feed))
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def __iter__(self) -> Iterator[Solution]:
        rover = self.sources.rover
        progress = self._stack.enter_context(Progress("solving", lambda: rover.fraction_done))
        for role, record in self.sources:
            solution = self.engine.feed(role, record)
            for observer in self._observers:
                observer(role, record, solution)
            if solution is not None:
                self.counts[solution.status] += 1
                self.latest = solution
                yield solution
                self.sources.report_position(solution)
                if not (self.live or self._quiet):
                    progress.advance(lambda: f"{self.counts['fixed']} fixed")
        self._stack.close()
        if self.latest is None:
            raise NoResultError(self._without_epochs())
        self.engine.check_result()

    def _without_epochs(self) -> str:
        rover = self.sources.rover
        if rover.options.start_ns is not None or rover.options.end_ns is not None:
            return f"{rover.name}: it has no epoch between --start and --end, which are GPS time"
        return f"{rover.name}: no observations came from it"


def _engine_options(
    sources: SourceArguments, pair: PairArguments, chosen: dict[str, Any]
) -> EngineOptions:
    shared: dict[str, Any] = {
        "signals": sources.signals,
        "mask_deg": DEFAULT_MASK_DEG if sources.mask is None else sources.mask,
        "base_xyz_m": _base_marker(pair),
        "max_age_s": pair.max_age,
        "declared_priors": not pair.no_prior,
        "seed": pair.seed,
    }
    return EngineOptions(**shared | chosen)


def _base_marker(pair: PairArguments) -> Triple | None:
    if pair.base_llh is not None:
        return parse_llh(pair.base_llh, "--base-llh")
    return None if pair.base_xyz is None else read_marker("--base-xyz", pair.base_xyz)


def _load_products(pair: PairArguments) -> dict[str, Any]:
    if not (pair.sp3 or pair.antex):
        return {}
    from phasecal.formats.products import load_products

    products = load_products(sp3=pair.sp3 or (), antex=pair.antex or ())
    return {
        "orbits": products.orbits if pair.sp3 else None,
        "antennas": products.antennas if pair.antex else None,
    }


def _files(sources: SourceArguments, pair: PairArguments) -> list[Path]:
    """Return the files that options name, which no output may replace."""
    named = [*(pair.sp3 or ()), *(pair.antex or ()), pair.calibration, pair.base_xyz]
    navigation = [path for spec in sources.nav or () for path in find_files(spec)]
    return navigation + [Path(name) for name in named if name and exists(Path(name))]
