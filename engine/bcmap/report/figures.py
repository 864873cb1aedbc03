"""The Manhattan and QQ plots, as SVG."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import cycle

import numpy as np

from bcmap.report.band import expected, simultaneous_band
from bcmap.report.calibration import Distribution
from bcmap.report.canvas import GREY, INK, Axes, Ticks, picture, whole_ticks
from bcmap.report.genome import HeightScale, Manhattan

QQ_COLUMNS = 3
_WIDTH, _PANEL_HEIGHT = 1100, 350
_BLUES = ("#24507f", "#86add3")
_ACCENT, _BAND = "#c2410c", "#dbe3ec"
_SERIES = (_BLUES[0], "#e69f00", "#009e73", "#cc79a7", "#56b4e9", _ACCENT, INK)
_CHARACTER_WIDTH = 0.0075  # Of a tick label, as a share of the Manhattan plot's width.


def _axes(box: tuple[float, float, float, float], x_range: tuple[float, float], scale: HeightScale) -> Axes:
    """The logarithmic part is shaded."""
    axes = Axes(*box, x_range, scale.top * 1.09)
    if scale.compressed:
        axes.area(np.repeat(x_range, 2), [scale.knee, axes.y_top, axes.y_top, scale.knee], "#f5f7fa")
    return axes


def _height_ticks(scale: HeightScale) -> Ticks:
    ticks = whole_ticks(scale.top * 1.09)
    if scale.compressed:
        ticks = np.array([0, 5, 10, 15, *(float(f"{v:.2g}") for v in np.geomspace(scale.knee, scale.largest, 3))])
    return zip(scale(ticks), (f"{tick:g}" for tick in ticks), strict=True)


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
    axes = _axes((72, 6, 1012, 326), (-0.004, 1.004), plot.scale)
    for shade, colour in enumerate(_BLUES):
        columns, lows, highs = plot.runs(shade)
        axes.dots(columns, lows, colour, highs)
    axes.line(axes.x_range, [threshold] * 2, _ACCENT, dashes="4 2")
    if suggestive:
        axes.line(axes.x_range, [suggestive] * 2, GREY, dashes="1 2")
    hits = [(x, float(plot.scale(np.array(value))), label) for x, value, label in leads if value > threshold]
    axes.diamonds([x for x, _, _ in hits], [y for _, y, _ in hits], _ACCENT)
    _label(axes, hits, plot.scale.top)
    axes.frame(zip(*contig_labels(plot), strict=True), _height_ticks(plot.scale), "Chromosome", "−log₁₀ p")
    return picture(_WIDTH, 380, [axes])


def _label(axes: Axes, points: Sequence[tuple[float, float, str]], top: float) -> None:
    """Each point that leaves room for the labels before it."""
    placed: list[tuple[float, float, float]] = []
    for x, y, name in points:
        half = (len(label := abridged(name)) + 0.5) * _CHARACTER_WIDTH * 0.55
        x = min(max(x, half - 0.004), 1.004 - half)
        if all(abs(x - u) > half + other or abs(y - v) > 0.07 * top for u, v, other in placed):
            axes.text(*axes.pixels([x], [y + 0.025 * top])[0], label, more=f'fill="{_ACCENT}"')
            placed.append((x, y, half))


def qq_plot(panels: Mapping[str, Mapping[str, Distribution]]) -> bytes:
    """Titled panels, three to a row. Each series has its own band, because that depends on how many tests there are."""
    n_rows, n_columns = -(-len(panels) // QQ_COLUMNS), min(len(panels), QQ_COLUMNS)
    names = dict.fromkeys(name for series in panels.values() for name in series)
    colours = dict(zip(names, cycle(_SERIES)))
    width, drawn = _WIDTH / QQ_COLUMNS, []
    for index, (title, series) in enumerate(panels.items()):
        row, column = divmod(index, QQ_COLUMNS)
        box = (column + 0.18) * width, (row + 0.09) * _PANEL_HEIGHT, 0.77 * width, 0.775 * _PANEL_HEIGHT
        drawn.append(_qq_panel(box, series, colours, abridged(title, 44), "" if column else "Observed −log₁₀ p"))
    return picture(width * n_columns, _PANEL_HEIGHT * n_rows, drawn)


def _qq_panel(
    box: tuple[float, float, float, float],
    series: Mapping[str, Distribution],
    colours: Mapping[str, str],
    title: str,
    y_label: str,
) -> Axes:
    curves = {}
    for name, distribution in series.items():
        ranks, n = distribution.plotted_ranks(), distribution.n
        curves[name] = expected(ranks, n), distribution.at_ranks(ranks), *simultaneous_band(ranks, n)
    scale = HeightScale(max(max(observed[0], upper[0]) for _, observed, _, upper in curves.values()))
    end = max(x[0] for x, *_ in curves.values())
    axes = _axes(box, (0, end * 1.05), scale)
    for x, _, lower, upper in curves.values():
        draw = partial(axes.line, width=14) if len(x) == 1 else axes.area
        draw(np.r_[x, x[::-1]], np.r_[lower, upper[::-1]], _BAND)
    axes.line([0, end], [0, end], GREY)
    for name, (x, observed, _, _) in curves.items():
        axes.dots(x, scale(observed), colours[name])
    axes.legend({name: colours[name] for name in series if name})
    x_ticks = ((tick, f"{tick:g}") for tick in whole_ticks(end * 1.05))
    axes.frame(x_ticks, _height_ticks(scale), "Expected −log₁₀ p", y_label, title)
    return axes
