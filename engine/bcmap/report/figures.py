"""The Manhattan and QQ plots, as PNG bytes."""

import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import cycle

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bcmap.report.band import expected, simultaneous_band
from bcmap.report.calibration import Distribution
from bcmap.report.genome import HeightScale, Manhattan

DPI = 160
QQ_COLUMNS = 3
_BLUES = ("#24507f", "#86add3")
_ACCENT, _INK, _GREY = "#c2410c", "#1f2933", "#7b8794"
_SERIES = (_BLUES[0], "#e69f00", "#009e73", "#cc79a7", "#56b4e9", _ACCENT, _INK)
_CHARACTER_WIDTH = 0.0075  # Of a tick label, as a share of the Manhattan plot's width.


@contextmanager
def plot_style() -> Iterator[None]:
    """Matplotlib's defaults whatever the user's settings are, with no text read as mathematics."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing")
        matplotlib.rcdefaults()
        matplotlib.rc("text", parse_math=False, color=_INK)
        matplotlib.rc("font", size=9)
        matplotlib.rc("axes", edgecolor=_GREY, labelcolor=_INK, titlesize=10)
        matplotlib.rc("axes.spines", top=False, right=False)
        matplotlib.rc("xtick", color=_GREY, labelcolor=_INK)
        matplotlib.rc("ytick", color=_GREY, labelcolor=_INK)
        yield


def as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    FigureCanvasAgg(figure).print_png(buffer, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def _height_axis(axes: Axes, scale: HeightScale) -> None:
    axes.set_ylim(0, scale.top * 1.09)
    if not scale.compressed:
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        return
    upper = [float(f"{value:.2g}") for value in np.geomspace(scale.knee, scale.largest, 3)]
    ticks = np.array([0, 5, 10, 15, *upper])
    axes.set_yticks(scale(ticks), [f"{tick:g}" for tick in ticks])
    axes.axhspan(scale.knee, scale.top * 1.09, color="#f5f7fa", linewidth=0, zorder=0)


def abridged(name: str, limit: int = 16) -> str:
    """On one line, and without its middle if it is long."""
    name = " ".join(name.split())
    return name if len(name) <= limit else f"{name[: limit // 2 - 1]}…{name[-(limit // 2) :]}"


def contig_labels(plot: Manhattan) -> tuple[list[float], list[str]]:
    """Centres and names of as many contigs as fit without touching."""
    centres, labels, free_from = [], [], -1.0
    for code in plot.order:
        label = abridged(plot.names[code])
        centre, half = plot.starts[code] + plot.widths[code] / 2, (len(label) + 0.6) * _CHARACTER_WIDTH / 2
        if centre - half >= free_from and centre + half < 1.015:
            centres.append(centre)
            labels.append(label)
            free_from = centre + half * (1 if len(plot.names) <= 50 else 3)
    return centres, labels


def manhattan_plot(
    plot: Manhattan, leads: Sequence[tuple[float, float, str]], threshold: float, suggestive: float | None = None
) -> bytes:
    """`leads` have an x, a -log10 p and a label, strongest first. Those above `threshold` are marked."""
    with plot_style():
        figure = Figure(figsize=(11, 3.8), dpi=DPI)
        axes = figure.add_axes((0.065, 0.125, 0.92, 0.86))
        for shade, colour in enumerate(_BLUES):
            axes.plot(*plot.points(shade), "o", color=colour, markersize=3.2, markeredgewidth=0)
        axes.axhline(threshold, color=_ACCENT, linewidth=0.8, linestyle="--")
        if suggestive:
            axes.axhline(suggestive, color=_GREY, linewidth=0.8, linestyle=":")
        points = [(x, float(plot.scale(np.array(value))), label) for x, value, label in leads]
        hits = [point for point, (_, value, _) in zip(points, leads, strict=True) if value > threshold]
        axes.plot([x for x, _, _ in hits], [y for _, y, _ in hits], "D", color=_ACCENT, markersize=4)
        _label(axes, hits, plot.scale.top)
        axes.set_xticks(*contig_labels(plot))
        axes.set(xlim=(-0.004, 1.004), xlabel="Chromosome", ylabel="−log₁₀ p")
        _height_axis(axes, plot.scale)
        return as_png(figure)


def _label(axes: Axes, points: Sequence[tuple[float, float, str]], top: float) -> None:
    """Each point that leaves room for the labels before it."""
    placed: list[tuple[float, float, float]] = []
    for x, y, name in points:
        half = (len(label := abridged(name)) + 0.5) * _CHARACTER_WIDTH * 0.55
        x = min(max(x, half - 0.004), 1.004 - half)
        if all(abs(x - u) > half + other or abs(y - v) > 0.07 * top for u, v, other in placed):
            axes.text(x, y + 0.025 * top, label, ha="center", color=_ACCENT)
            placed.append((x, y, half))


def qq_plot(panels: Mapping[str, Mapping[str, Distribution]]) -> bytes:
    """Titled panels, three to a row. Each series has its own band, because that depends on how many tests there are."""
    n_rows, n_columns = -(-len(panels) // QQ_COLUMNS), min(len(panels), QQ_COLUMNS)
    names = dict.fromkeys(name for series in panels.values() for name in series)
    colours = dict(zip(names, cycle(_SERIES)))
    with plot_style():
        figure = Figure(figsize=(11 / QQ_COLUMNS * n_columns, 3.5 * n_rows), dpi=DPI)
        for index, (title, series) in enumerate(panels.items()):
            row, column = divmod(index, QQ_COLUMNS)
            corner = (column + 0.18) / n_columns, (n_rows - row - 0.865) / n_rows
            axes = figure.add_axes((*corner, 0.77 / n_columns, 0.775 / n_rows))
            _qq_panel(axes, series, colours)
            axes.set_title(abridged(title, 44), y=1)
            axes.set(xlabel="Expected −log₁₀ p", ylabel="" if column else "Observed −log₁₀ p")
        return as_png(figure)


def _qq_panel(axes: Axes, series: Mapping[str, Distribution], colours: Mapping[str, str]) -> None:
    curves = {}
    for name, distribution in series.items():
        ranks, n = distribution.plotted_ranks(), distribution.n
        curves[name] = expected(ranks, n), distribution.at_ranks(ranks), *simultaneous_band(ranks, n)
    scale = HeightScale(max(max(observed[0], upper[0]) for _, observed, _, upper in curves.values()))
    for name, (x, observed, lower, upper) in curves.items():
        if len(x) == 1:
            axes.vlines(x, lower, upper, color="#dbe3ec", linewidth=10, zorder=1)
        axes.fill_between(x, lower, upper, color="#dbe3ec", linewidth=0)
        axes.plot(x, scale(observed), "o", color=colours[name], markersize=3.2, markeredgewidth=0, label=name)
    end = max(x[0] for x, *_ in curves.values())
    axes.plot([0, end], [0, end], color=_GREY, linewidth=0.8, zorder=1.5)
    if any(series):
        axes.legend(loc="upper left", frameon=False, fontsize=8, handletextpad=0, markerscale=1.6)
    axes.set_xlim(0, end * 1.05)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    _height_axis(axes, scale)
