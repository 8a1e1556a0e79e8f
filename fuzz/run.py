"""Fuzz one parser with atheris: `python -m fuzz.run TARGET [SECONDS [INPUTS]]`.

Install atheris first. Any exception but a PhasecalError is a finding, and so are a hang and more
than 1 GB of memory; the input is saved in the current folder. Kernels run as plain Python under
NUMBA_DISABLE_JIT=1, where coverage guides the search through them, and otherwise compiled with
bounds checks.
"""

import contextlib
import gc
import itertools
import logging
import os
import re
import sys
import tempfile
from collections import deque
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("PHASECAL_TEST_DATA", ROOT.parent / "shared" / "data"))
SEED_BYTES = 1200  # of a recording; short inputs are tried faster

# A function that takes a file's path, and the files to start from: patterns under the recordings
# or under the repository.
TARGETS = {
    "packing": ("phasecal.files.reading:read_line_blocks", "rinex/*[DZp] rinex/*.gz"),
    "archives": ("fuzz.archives:archive", ""),
    "observations": ("fuzz.run:observations", "fuzz/seeds/*.obs"),
    "navigation": ("fuzz.run:navigation", "fuzz/seeds/*.nav"),
    "table": ("fuzz.run:table", "README.md"),
    "json": ("phasecal.files.text:read_json", "tests/samples/*.json"),
    "toml": ("phasecal.files.text:read_toml", "src/phasecal/simulator/scenarios/*.toml"),
    "products": ("fuzz.products:product", "fuzz/seeds/product.* tests/samples/ppp-state-*"),
    "marks": ("phasecal.formats.dji_marks:read_dji_marks", "fuzz/seeds/*.MRK"),
    "requirements": (
        "phasecal.workflows.acceptance.requirements:load_requirements",
        "examples/requirements.toml",
    ),
    "coordinates": ("fuzz.run:coordinates", ""),
    "framer": ("fuzz.streams:any_split", "streams/mixed/* streams/sbf/* streams/trimble/*"),
    "ubx": ("fuzz.streams:with_valid_checksums", "streams/ubx/* streams/mixed/* faulty/*/*.ubx"),
    "rtcm": ("fuzz.streams:with_valid_checksums", "streams/rtcm3/*"),
    "sbf": ("fuzz.streams:sbf_blocks", ""),
    "trimble": ("fuzz.streams:trimble_packets", ""),
}


def observations(path):
    from phasecal.formats.rinex import read_observations, write_observations

    records = list(read_observations(path))
    if path.stat().st_size % 8 == 0:  # these take far longer than reading
        write_observations(os.devnull, screened(records))


def screened(records):
    from phasecal.sources.screening.references import References
    from phasecal.sources.screening.screen import ReceiverScreen

    references = References(None, None, None, [])
    screen = ReceiverScreen("log", references, is_stored=True, is_log=True, keeps_values=False)
    return list(screen.apply(records))


def navigation(path):
    from phasecal.formats.rinex import read_navigation, write_navigation

    write_navigation(os.devnull, read_navigation(path))


def table(path):
    from phasecal.files.text import read_table

    path.write_bytes(b"name" + path.read_bytes())
    read_table(path, ["name"], ["a"])


def coordinates(path):
    from phasecal.errors import InputError
    from phasecal.gnss.coordinates import parse_llh, parse_xyz

    for parse in (parse_llh, parse_xyz):
        with contextlib.suppress(InputError):
            parse(path.read_text(errors="surrogateescape"))


def write_seeds(patterns, folder):
    for pattern in patterns.split():
        for path in (*DATA.glob(pattern), *ROOT.glob(pattern)):
            with path.open("rb") as file:
                (folder / path.name).write_bytes(
                    file.read(SEED_BYTES if DATA in path.parents else None)
                )


def main():
    if len(sys.argv) < 2 or sys.argv[1] not in TARGETS:
        sys.exit(f"{__doc__}\nTargets: {', '.join(TARGETS)}")
    name, seconds = sys.argv[1], sys.argv[2] if len(sys.argv) > 2 else "180"
    work = Path(tempfile.gettempdir()) / "phasecal-fuzz"  # kept, so that runs build on each other
    (corpus := work / name).mkdir(parents=True, exist_ok=True)
    os.environ.update(NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(work / "kernels"))
    logging.disable()
    function_name, patterns = TARGETS[name]
    write_seeds(patterns, corpus)

    import atheris

    # numba cannot compile instrumented code.
    compiled = [] if os.environ.get("NUMBA_DISABLE_JIT") == "1" else modules_with_kernels()
    path = work / f"{name}-{os.getpid()}.input"
    with atheris.instrument_imports(include=["phasecal"], exclude=compiled):
        from phasecal.errors import PhasecalError

        module, _, attribute = function_name.partition(":")
        function = getattr(import_module(module), attribute)
        for index, seed in enumerate(getattr(import_module(module), f"{attribute}_seeds", list)()):
            (corpus / f"made-{index}").write_bytes(seed)

        attempts = itertools.count()

        def attempt(data):
            if next(attempts) % 50 == 0:  # a decoder is a cycle of few objects and large arrays
                gc.collect()
            path.write_bytes(data)
            with contextlib.suppress(PhasecalError):
                if isinstance(result := function(path), Iterator):
                    deque(result, maxlen=0)

        for seed in (b"", *(each.read_bytes() for each in sorted(corpus.iterdir())[-20:])):
            attempt(seed)  # imports and compiles, which would look like a hang later
    gc.freeze()
    longest = max([SEED_BYTES, *(seed.stat().st_size for seed in corpus.iterdir())])
    limits = [f"-max_total_time={seconds}", f"-max_len={longest}", "-timeout=60"]
    limits += ["-rss_limit_mb=1024", *(f"-runs={count}" for count in sys.argv[3:4])]
    atheris.Setup([sys.argv[0], str(corpus), *limits], attempt)
    atheris.Fuzz()


def modules_with_kernels():
    source = ROOT / "src"
    paths = [path for path in source.rglob("*.py") if re.search("kernels?\ndef ", path.read_text())]
    return [".".join(path.relative_to(source).with_suffix("").parts) for path in paths]


if __name__ == "__main__":
    main()
