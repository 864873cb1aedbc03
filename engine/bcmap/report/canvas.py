"""Axes drawn straight to SVG. Importing a plotting library and drawing with it would be a third of a short scan."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from html import escape

import numpy as np

INK, GREY = "#1f2933", "#7b8794"
_NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")

Values = np.ndarray | Sequence[float]
Ticks = Iterable[tuple[float, str]]


def picture(width: float, height: float, panels: Iterable["Axes"]) -> bytes:
    """Sizes are in CSS pixels."""
    style = f'font-family="DejaVu Sans,Verdana,sans-serif" font-size="12.5" fill="{INK}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width:.0f} {height:.0f}" {style}>'
    marks = "".join(mark for axes in panels for mark in axes.marks)
    return f'{head}<rect width="100%" height="100%" fill="white"/>{marks}</svg>'.encode()


def whole_ticks(top: float) -> np.ndarray:
    """At most seven round numbers from 0 to `top`."""
    step = next(m * 10**k for k in range(20) for m in (1, 2, 5) if top <= 6 * m * 10**k)
    return np.arange(0, top * (1 + 1e-9), step)


@dataclass
class Axes:
    """A box of pixels, which shows x over `x_range` and y from 0 to `y_top`. Later marks cover earlier ones."""

    left: float
    top: float
    width: float
    height: float
    x_range: tuple[float, float]
    y_top: float
    marks: list[str] = field(default_factory=list)

    def pixels(self, x: Values, y: Values) -> list[tuple[float, float]]:
        across = (np.asarray(x, float) - self.x_range[0]) / (self.x_range[1] - self.x_range[0])
        down = 1 - np.asarray(y, float) / self.y_top
        columns, rows = self.left + across * self.width, self.top + down * self.height
        return list(zip(columns.round(1).tolist(), rows.round(1).tolist(), strict=True))

    def _through(self, x: Values, y: Values) -> str:
        return "M" + " ".join(f"{u} {v}" for u, v in self.pixels(x, y))

    def _stroke(self, path: str, colour: str, width: float, more: str = "") -> None:
        self.marks.append(f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="{width}" {more}/>')

    def line(self, x: Values, y: Values, colour: str, width: float = 1.1, dashes: str = "none") -> None:
        self._stroke(self._through(x, y), colour, width, f'stroke-dasharray="{dashes}"')

    def area(self, x: Values, y: Values, colour: str) -> None:
        self.marks.append(f'<path d="{self._through(x, y)}" fill="{colour}"/>')

    def dots(self, x: Values, y: Values, colour: str, up_to: Values | None = None) -> None:
        """With `up_to`, each is a column of touching dots."""
        ends = zip(self.pixels(x, y), self.pixels(x, y if up_to is None else up_to), strict=True)
        path = "".join(f"M{u} {v}V{end}" for (u, v), (_, end) in dict.fromkeys(ends))
        self._stroke(path, colour, 4.4, 'stroke-linecap="round"')

    def diamonds(self, x: Values, y: Values, colour: str) -> None:
        path = "".join(f"M{u} {v}m0-5l5 5-5 5-5-5z" for u, v in self.pixels(x, y))
        self.marks.append(f'<path d="{path}" fill="{colour}"/>')

    def text(self, u: float, v: float, text: str, anchor: str = "middle", more: str = "") -> None:
        """At a pixel."""
        words = escape(_NOT_XML.sub("?", text))
        self.marks.append(f'<text x="{u:.1f}" y="{v:.1f}" text-anchor="{anchor}" {more}>{words}</text>')

    def legend(self, colours: dict[str, str]) -> None:
        for row, (name, colour) in enumerate(colours.items(), 1):
            u, v = self.left + 16, self.top + 16 * row
            self.marks.append(f'<circle cx="{u:.1f}" cy="{v - 4:.1f}" r="3.5" fill="{colour}"/>')
            self.text(u + 10, v, name, "start", 'font-size="11"')

    def frame(self, x_ticks: Ticks, y_ticks: Ticks, x_label: str, y_label: str, title: str = "") -> None:
        bottom, middle = self.top + self.height, self.left + self.width / 2
        path = f"M{self.left:.1f} {self.top:.1f}V{bottom:.1f}h{self.width:.1f}"
        for x, label in x_ticks:
            u = self.pixels([x], [0])[0][0]
            path += f"M{u} {bottom:.1f}v5"
            self.text(u, bottom + 19, label)
        for y, label in y_ticks:
            v = self.pixels([0], [y])[0][1]
            path += f"M{self.left:.1f} {v}h-5"
            self.text(self.left - 9, v + 4.5, label, "end")
        self._stroke(path, GREY, 1.1)
        self.text(middle, bottom + 39, x_label)
        self.text(-self.top - self.height / 2, self.left - 50, y_label, more='transform="rotate(-90)"')
        self.text(middle, self.top - 9, title, more='font-size="14"')
