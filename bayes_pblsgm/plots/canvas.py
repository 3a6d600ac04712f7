"""Figures, colours and labels. Styles are set on each artist, so that no global setting changes."""

import textwrap
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from io import BytesIO
from typing import Any, cast

from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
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


class _Section(SubFigure):
    """A subfigure that records the size, in `inches`, which a plot asks of it."""

    inches: tuple[float, float]

    def get_figwidth(self) -> float:
        return self.inches[0]

    def get_figheight(self) -> float:
        return self.inches[1]

    def set_figheight(self, height: float) -> None:
        self.inches = self.inches[0], height


class Stack:
    """A figure of at most `rows` stacked subfigures, each holding one complete plot."""

    def __init__(self, rows: int) -> None:
        self._figure, self._sections = _new_plot(), list[_Section]()
        self._grid = self._figure.add_gridspec(rows, 1, hspace=0)

    @contextmanager
    def section(self, title: str) -> Iterator[None]:
        """In this block, `panels` draws into the next row instead of a new figure."""

        def new() -> _Section:
            self._sections.append(section := _Section(self._figure, self._grid[len(self._sections)]))
            self._figure.subfigs.append(section)
            section.supylabel(plain(title), weight="bold", size=11)
            return section

        token = _NEW_SECTION.set(new)
        try:
            yield
        finally:
            _NEW_SECTION.reset(token)

    def finished(self) -> Plot:
        widths, heights = zip(*(section.inches for section in self._sections), strict=True)
        self._grid.set_height_ratios([*heights, *[1e-6] * (self._grid.nrows - len(heights))])
        self._figure.set_size_inches(max(widths) + 0.4, sum(heights))
        return self._figure


_NEW_SECTION: ContextVar[Callable[[], _Section] | None] = ContextVar("new_section", default=None)


def _new_plot(inches: tuple[float, float] | None = None) -> Plot:
    return Plot(figsize=inches, layout=ConstrainedLayoutEngine(h_pad=0.08, w_pad=0.06))


def panels(
    count: int, *, columns: int | None = None, size: tuple[float, float] = (4.2, 3.3)
) -> tuple[Plot, list[Axes]]:
    """Make a figure with `count` axes, in rows, each about `size` inches."""
    columns = columns or (count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4)
    rows = -(-count // columns)
    inches = max(columns * size[0], _LEAST_WIDTH), rows * size[1] + 0.4
    if new_section := _NEW_SECTION.get():
        (section := new_section()).inches = inches
    figure = cast(Plot, section) if new_section else _new_plot(inches)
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
    """Put a legend above the panels. Labels are passed explicitly, or matplotlib would skip those with a leading _."""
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
