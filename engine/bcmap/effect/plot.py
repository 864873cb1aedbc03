"""The plot of inclusion probabilities, as PNG bytes."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

INK, GREY = "#1f2933", "#7b8794"
_EXPOSURE, _OUTCOME, _POINTS = "#24507f", "#c2410c", "#52606d"
_NAMED, _LONGEST_NAME = 25, 32


@contextmanager
def _plot_style() -> Iterator[None]:
    """Matplotlib's defaults whatever the user's settings are, with no text read as mathematics."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing")
        matplotlib.rcdefaults()
        matplotlib.rc("text", parse_math=False, color=INK)
        matplotlib.rc("font", size=9)
        matplotlib.rc("axes", edgecolor=GREY, labelcolor=INK, titlesize=10)
        matplotlib.rc("axes.spines", top=False, right=False)
        matplotlib.rc("xtick", color=GREY, labelcolor=INK)
        matplotlib.rc("ytick", color=GREY, labelcolor=INK)
        yield


def inclusion_plot(names: list[str], exposure: np.ndarray, outcome: np.ndarray) -> bytes:
    """The first covariates by name, and beside them all covariates as points."""
    with _plot_style():
        figure = Figure(figsize=(11, 5.6), dpi=160, layout="constrained")
        named, everything = figure.subplots(1, 2)
        _bars(named, names[:_NAMED], exposure[:_NAMED], outcome[:_NAMED])
        named.set_title(f"The {_NAMED} most probable covariates" if len(names) > _NAMED else "Each covariate")
        everything.plot(exposure, outcome, "o", color=_POINTS, alpha=0.6, markersize=5, markeredgewidth=0)
        everything.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03), title=f"All covariates ({len(names):,})")
        everything.set(xlabel="Inclusion in the exposure model", ylabel="Inclusion in the outcome model")
        FigureCanvasAgg(figure).print_png(buffer := io.BytesIO(), pil_kwargs={"compress_level": 3})
        return buffer.getvalue()


def _bars(axes: Axes, names: list[str], exposure: np.ndarray, outcome: np.ndarray) -> None:
    rows = np.arange(len(names))
    axes.barh(rows - 0.19, exposure, 0.38, color=_EXPOSURE, label="Exposure model")
    axes.barh(rows + 0.19, outcome, 0.38, color=_OUTCOME, label="Outcome model")
    axes.set_yticks(rows, [_label(name) for name in names])
    axes.set(xlim=(0, 1), ylim=(max(len(names), 6) - 0.4, -0.6), xlabel="Inclusion probability")
    axes.figure.legend(loc="outside lower left", ncols=2, frameon=False)


def _label(name: str) -> str:
    name, half = " ".join(name.split()), _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"
