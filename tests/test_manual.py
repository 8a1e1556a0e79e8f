"""The README and the pages under docs/ are true to the program."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from typer.main import get_command

from phasecal.simulator.generator import Simulation
from phasecal.simulator.output import write_simulation
from phasecal.simulator.scenario import Scenario
from phasecal.tools.cli import build_app
from tests.simulated_pairs import command

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
}

# A line of its own, or inline code that names a file.
_COMMAND = re.compile(r"^(?: +|\$ )?phasecal (.+)$|`phasecal ([^`]* [a-z]+\.[a-z]+[^`]*)`", re.M)
# These need a receiver, a cluster or precise products, or would serve until stopped.
_NOT_RUN = re.compile(r"://|^ports|--serial|--replay|\.sp3|base\.csv")


def examples(page):
    commands = get_command(build_app()).commands
    found = (line or inline for line, inline in _COMMAND.findall(PAGES[page]))
    lines = (line for line in found if line.split()[0] in commands)
    return [shlex.split(line, comments=True) for line in lines]


def runnable(page):
    return [words for words in examples(page) if not _NOT_RUN.search(" ".join(words))]


@pytest.fixture(scope="module")
def users_files(tmp_path_factory):
    """Simulate the files that the examples take the reader to have."""
    folder = tmp_path_factory.mktemp("files")
    scenario = Scenario().changed(
        epochs=30,
        signals="G1,G2,R1,R2,E1",
        site_llh=[49.1442, 12.8789, 666],
        rover={"marker": "WTZZ", "ifb_rate_m": -0.025},
    )
    for wire_format in ("ubx", None):
        write_simulation(Simulation(scenario), folder, wire_format)
    shutil.copy(folder / "base.obs", folder / "base.24o.gz")
    shutil.copy(folder / "nav.rnx", folder / "brdc.rnx")
    return folder


@pytest.mark.parametrize(
    "page",
    ["README.md", "api.md", "field-calibration.md", "files.md", "getting-started.md",
     "noise-and-multipath.md", "relay.md", "results.md", "simulator.md"],
)  # fmt: skip
def test_examples_run_in_their_order(page, users_files, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(shutil.copytree(users_files, tmp_path / "work"))
    assert runnable(page)
    for words in runnable(page):
        assert command(*words) == (0, ""), words
    for program in re.findall(r"```python\n(.*?)```", PAGES[page], re.S):
        capfd.readouterr()
        exec(program, {})
        assert re.search(r" fixed |ifb_rate R1 -0\.02|R\d\d \d", capfd.readouterr().out), program


def test_every_example_is_a_command_line_that_the_program_accepts():
    commands = get_command(build_app()).commands
    lines = [words for page in PAGES for words in examples(page)]
    assert len(lines) > 20
    for name, *words in lines:
        commands[name].make_context(name, words)  # parses, and runs nothing


def test_every_option_that_the_manual_names_exists():
    commands = get_command(build_app()).commands.values()
    known = {name for each in commands for option in each.params for name in option.opts}
    for page in PAGES.keys() - {"performance.md"}:  # there they are options of the benchmarks
        assert set(re.findall(r"`(--[a-z0-9-]+)", PAGES[page])) <= known, page


def test_every_link_leads_to_a_page_and_heading_and_the_readme_lists_every_page():
    for page, text in PAGES.items():
        folder = ROOT if page == "README.md" else ROOT / "docs"
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            assert (folder / target).exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", PAGES[Path(target or page).name], re.M)
                slugs = [
                    re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings
                ]
                assert anchor in slugs, (page, target, anchor)
        assert page == "README.md" or f"(docs/{page})" in PAGES["README.md"]
