"""HTML in which every string is text unless it was built here, and numbers as the page prints them."""

import base64
import html
import math
import re
from collections.abc import Iterable, Sequence

MISSING = "–"
_VOID = {"img", "meta", "br"}


class Html(str):
    """Finished markup, which is not escaped again."""


def join(*parts: object) -> Html:
    return Html("".join(part if isinstance(part, Html) else html.escape(str(part)) for part in parts))


def tag(name: str, /, *children: object, **attributes: object) -> Html:
    """An element. Write `class_` for `class`."""
    listed = "".join(f' {key.rstrip("_")}="{html.escape(str(value))}"' for key, value in attributes.items())
    return Html(f"<{name}{listed}>" + ("" if name in _VOID else f"{join(*children)}</{name}>"))


def table(header: Sequence[object], rows: Iterable[Sequence[object]], align: str) -> Html:
    """`align` has an `l` or an `r` for each column."""

    def line(name: str, cells: Sequence[object]) -> Html:
        return tag("tr", *(tag(name, cell, class_=side) for cell, side in zip(cells, align, strict=True)))

    head = tag("thead", line("th", header)) if header else ""
    return tag("div", tag("table", head, tag("tbody", *(line("td", row) for row in rows))), class_="scroll")


def with_code(text: str) -> Html:
    """A message whose commands are between backticks."""
    return join(
        *(tag("code", part) if index % 2 else part for index, part in enumerate(re.split("`(bcmap [^`]*)`", text)))
    )


def caption(*parts: object) -> Html:
    return tag("p", *parts, class_="caption")


def aside(*parts: object) -> Html:
    return tag("span", *parts, class_="aside")


def panel(title: str, *parts: object) -> Html:
    return tag("div", tag("h3", title), *parts)


def columns(*panels: object) -> Html:
    return tag("div", *panels, class_="columns")


def meter(share: float | None) -> Html:
    return tag("span", tag("i", style=f"width:{100 * min(max(share or 0, 0), 1):.0f}%"), class_="meter")


def image(svg: bytes, description: str, share: float = 1) -> Html:
    """An embedded picture that takes `share` of the page's width."""
    source = "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
    return tag("img", src=source, alt=description, style=f"width:{share * 1080:.0f}px")


def shortened(text: str, limit: int) -> Html:
    """Text cut to `limit` characters, with the whole as its tooltip."""
    return join(text) if len(text) <= limit else tag("span", text[: limit - 1] + "…", title=text[:1000])


def counted(count: int, singular: str, plural: str = "") -> str:
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"


def number(value: float | None, form: str = ".3g") -> str:
    if value is None or not math.isfinite(value):
        return MISSING
    return format(value, "z" + form).removesuffix(".").replace("-", "−")


def estimate(value: float | None, standard_error: float | None, form: str = "#.3g") -> Html:
    known = standard_error is not None and math.isfinite(standard_error)
    return join(number(value, form), aside(f" ({number(standard_error, form)})") if known else "")


def p_value(neg_log_10: float) -> Html:
    """A p-value to two digits from its -log10, without forming a number that could underflow."""
    if math.isnan(neg_log_10):
        return join(MISSING)
    if math.isinf(neg_log_10):
        return join("0")
    if neg_log_10 <= 3:
        return join(f"{10.0**-neg_log_10:#.2g}")
    exponent = math.ceil(neg_log_10)
    mantissa = round(10 ** (exponent - float(neg_log_10)), 1)
    if mantissa >= 10:
        mantissa, exponent = 1.0, exponent - 1
    return tag("span", f"{mantissa:.1f}×10", tag("sup", f"−{exponent}"), class_="p")
