"""Figures, colours and labels. Styles are set on each artist, so that no global setting changes."""

import textwrap
from collections.abc import Mapping
from io import BytesIO
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

# Okabe and Ito's colours, with a grey for their yellow, which is faint on white.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777")
BLUE, ORANGE = PALETTE[:2]
INK, GREY = "#222222", "#999999"
_DASHES = ("-", "--", "-.", ":")
_LEAST_WIDTH = 6.0  # Inches. Leaves room for a legend over a single panel.


class Plot(Figure):
    """A figure outside pyplot, which would keep it alive and make Jupyter show it a second time."""

    def png(self, dpi: float) -> bytes:
        buffer = BytesIO()
        self.savefig(buffer, format="png", dpi=dpi)
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        # Jupyter only learns to draw figures once pyplot has been used.
        return self.png(100)

    def show(self, warn: bool = True) -> None:
        """Hand the figure to pyplot, and show it."""
        from matplotlib import pyplot

        pyplot.figure(self)
        pyplot.show()


def panels(
    count: int, *, columns: int | None = None, size: tuple[float, float] = (4.2, 3.3)
) -> tuple[Plot, list[Axes]]:
    """`count` axes, row by row, each about `size` inches."""
    columns = columns or (count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4)
    rows = -(-count // columns)
    inches = max(columns * size[0], _LEAST_WIDTH), rows * size[1] + 0.4
    figure = Plot(figsize=inches, layout=ConstrainedLayoutEngine(h_pad=0.08, w_pad=0.06))
    grid = figure.add_gridspec(rows, columns)
    axes = [figure.add_subplot(grid[divmod(i, columns)]) for i in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.spines[["left", "bottom"]].set_color(GREY)
        ax.tick_params(color=GREY, labelsize=9)
        ax.locator_params(nbins=5)
    return figure, axes


def plain(name: object, width: int = 36) -> str:
    """A user's name, wrapped, and safe from being read as mathematics."""
    return textwrap.fill(str(name), width).replace("$", r"\$")


def label(ax: Axes, *, x: str = "", y: str = "", title: str = "", width: int = 34) -> None:
    ax.set_xlabel(plain(x, width), fontsize=10)
    ax.set_ylabel(plain(y, width - 6), fontsize=10)
    ax.set_title(plain(title, width), fontsize=10)


def legend(figure: Figure, entries: Mapping[str, Any], title: str = "") -> None:
    """Above the panels. Names are passed outright, since matplotlib skips an artist's that starts with "_"."""
    names = [plain(name, 60) for name in entries]
    longest = max(len(line) for name in names for line in name.split("\n"))
    fitting = max(1, int(figure.get_figwidth() / (0.6 + 0.068 * longest)))
    rows = -(-len(names) // fitting)
    figure.legend(
        list(entries.values()),
        names,
        loc="outside upper center",
        ncols=-(-len(names) // rows),
        frameon=False,
        fontsize=9,
        title=plain(title, int(12 * figure.get_figwidth())),
        title_fontsize=9,
    )
    figure.set_figheight(figure.get_figheight() + 0.2 * (rows - 1 + bool(title)))


def series_style(index: int) -> dict[str, Any]:
    """A colour and a dash, so that lines differ in grey too. No pair repeats among the first 32."""
    lap, place = divmod(index, len(PALETTE))
    return {"color": PALETTE[place], "linestyle": _DASHES[(place + lap) % len(_DASHES)]}


def percent(prob: float) -> str:
    return f"{100 * prob:g}%"
