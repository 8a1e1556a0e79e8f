"""One HTML page that needs no other file: a verdict, then sections of text, tables and figures.

All text is escaped, and no text in a figure is read as a formula.
"""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from phasecal.files.writing import atomic_output
from phasecal.tools.text.tables import is_numeric, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")

_WIDTH_IN = 9.6
_STYLE: Any = {
    "text.parse_math": False,
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#8a939c",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e4e8ec",
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "date.converter": "concise",
}


@dataclass(frozen=True, slots=True)
class Verdict:
    level: Literal["good", "partial", "bad"]
    headline: str
    details: Sequence[str] = ()


@dataclass(frozen=True, slots=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True, slots=True)
class Plot:
    """A figure as wide as the page. `draw` fills it, for instance after `figure.subplots()`."""

    caption: str
    draw: Callable[["Figure"], None]
    height_in: float = 3.0


@dataclass(frozen=True, slots=True)
class Section:
    title: str
    blocks: Sequence[str | Table | Plot]  # a string is a paragraph


def write_page(
    path: Path,
    title: str,
    verdict: Verdict,
    sections: Sequence[Section],
    inputs: Iterable[Path] = (),
) -> None:
    """Write the page whole or not at all, and never over one of `inputs`."""
    import jinja2

    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(str(value)),
    )
    environment.filters["png"] = _png_base64
    environment.filters["numeric_columns"] = _numeric_columns
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    page = template.render(title=title, verdict=verdict, sections=sections)
    with atomic_output(path, "wb", inputs=inputs) as file:
        file.write(page.encode())


def _numeric_columns(table: Table) -> list[bool]:
    return [is_numeric(row[column] for row in table.rows) for column in range(len(table.header))]


def _png_base64(plot: Plot) -> str:
    from matplotlib import rcsetup, style
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullFormatter, StrMethodFormatter

    colours = {"axes.prop_cycle": rcsetup.cycler(color=COLOURS)}
    with style.context(["default", _STYLE | colours]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in another script
        figure = Figure(figsize=(_WIDTH_IN, plot.height_in), layout="constrained")
        plot.draw(figure)
        for axes in figure.axes:
            for scale, axis in ((axes.get_xscale(), axes.xaxis), (axes.get_yscale(), axes.yaxis)):
                if scale in ("log", "symlog"):  # their own labels are formulas
                    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
                    axis.set_minor_formatter(NullFormatter())
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return base64.b64encode(image.getvalue()).decode()
