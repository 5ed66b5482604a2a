"""The look of every figure: colour-blind safe, and told apart in grey by dashes and markers.

    with styled():
        figure = new_figure(6, 4)
        figure.subplots().plot(x, y, **series(0))
        save(figure, out / "name.png", out / "name.pdf")

Figures are made without pyplot, so no window opens and no global state changes.
"""

import io
import textwrap
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

__all__ = [
    "BLUE", "DASHES", "GREEN", "GREY", "INK", "MARKERS", "VERMILION",
    "add_notes", "literal", "new_figure", "save", "series", "styled",
]  # fmt: skip

# Okabe and Ito's palette.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
# From Tol's muted palette, for pictures with more lines than that has colours.
INDIGO = "#332288"
OLIVE = "#999933"
WINE = "#882255"

INK = "#222222"
GREY = "#777777"
PALE = "#E6E6E6"

COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, INDIGO, WINE, OLIVE)
DASHES = ("-", (0, (5, 1.5)), (0, (1, 1.2)), (0, (5, 1.5, 1, 1.5)), (0, (2.5, 2.5)))
MARKERS = ("o", "s", "^", "D", "v", "P", "X")

_SETTINGS = {
    "font.size": 10,
    "text.color": INK,
    "axes.titlesize": 10.5,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": PALE,
    "grid.linewidth": 0.6,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "lines.linewidth": 1.7,
    "lines.markersize": 4.5,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "legend.handlelength": 2.8,
    "figure.titlesize": 12,
    "savefig.dpi": 160,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "svg.hashsalt": "harq-gym",  # the same figure gives the same file
}


def styled() -> AbstractContextManager[None]:
    """Draw and save inside this. The user's own matplotlibrc plays no part."""
    return matplotlib.style.context(["default", _SETTINGS])


class _StyledFigure(Figure):
    """It keeps its look wherever it is saved, and shows in a notebook without pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with styled():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


def new_figure(width: float, height: float) -> Figure:
    return _StyledFigure(figsize=(width, height), layout="constrained")


def series(index: int, markers: bool = False) -> dict[str, Any]:
    """The arguments of `plot` that set the `index`th line apart."""
    look = {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)]}
    return look | ({"marker": MARKERS[index % len(MARKERS)]} if markers else {})


def literal(name: str, longest: int = 40) -> str:
    """A user's name as a label: never mathtext, nor hidden from a legend by an underscore."""
    name = "".join(letter if letter.isprintable() else "?" for letter in name)
    if len(name) > longest:
        name = "…" + name[1 - longest :]
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")


def title(text: str) -> str:
    return textwrap.fill(literal(text, longest=200), 72, break_long_words=False)


def add_notes(figure: Figure, notes: Sequence[str]) -> None:
    """Write these below the figure, which grows to make room for them."""
    width = int(15 * figure.get_figwidth())
    lines = [line for note in notes for line in textwrap.wrap(literal(note, longest=400), width)]
    if lines:
        figure.set_figheight(figure.get_figheight() + 0.15 * len(lines))
        figure.supxlabel("\n".join(lines), x=0.01, ha="left", size=8)


def save(figure: Figure, *paths: Path) -> None:
    """A failure leaves whatever was there before, and no empty file."""
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f".{path.name}.partial")
        try:
            figure.savefig(partial, format=path.suffix[1:])
            partial.replace(path)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path)) from error
        finally:
            partial.unlink(missing_ok=True)
