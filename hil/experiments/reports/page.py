"""The one page that every report fills in, and the charts on it."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from hil.experiments.wording import PROVENANCE, shown
from hil.files.access import atomic_write

_STYLE: Any = {
    "text.parse_math": False,  # a dollar sign in a user's name is text
    "font.size": 9,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.alpha": 0.3,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}


@dataclass(frozen=True)
class Section:
    heading: str
    text: Sequence[str] = ()
    chart: bytes | None = None
    table: Sequence[Mapping[str, Any]] = ()
    pictures: Sequence[tuple[bytes, str]] = ()


def chart(draw: Callable[..., None], columns: int = 1, rows: int = 1, height: float = 3.2) -> bytes:
    """A PNG of what `draw` puts on a grid of axes."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a glyph that the font lacks
        figure, png = Figure((9 if columns > 1 else 6.5, height * rows), layout="constrained"), io.BytesIO()
        draw(*figure.subplots(rows, columns, squeeze=False).ravel())
        for axes in figure.axes:
            for axis in (axes.xaxis, axes.yaxis):
                if axis.get_scale() == "log":
                    axis.set_major_formatter("{x:g}")
                    low, high = axis.get_view_interval()
                    if high < 30 * low:
                        axis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" else "")
        figure.savefig(png, format="png", dpi=110)
    return png.getvalue()


def write_page(
    path: Path, title: str, kind: str, headlines: Sequence[tuple[str, str]], sections: Sequence[Section]
) -> Path:
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)
    environment.filters |= {
        "shown": shown,
        "png": lambda png: f"data:image/png;base64,{base64.b64encode(png).decode()}",
    }
    page = environment.get_template("page.html").render(
        title=title,
        kind=kind,
        provenance=PROVENANCE.get(kind, "Nothing was measured."),
        headlines=headlines,
        sections=sections,
    )
    with atomic_write(path) as file:
        file.write(page.encode(errors="replace"))
    return path
