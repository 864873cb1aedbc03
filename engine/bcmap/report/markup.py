"""HTML in which every string is text unless it was built here, and numbers as the page prints them."""

import html
import math
import re
from collections.abc import Iterable, Sequence

MISSING = "–"
_VOID = {"input", "meta", "br"}


class Html(str):
    """Finished markup, which is not escaped again."""


def join(*parts: object) -> Html:
    return Html("".join(part if isinstance(part, Html) else html.escape(str(part)) for part in parts))


def tag(name: str, /, *children: object, **attributes: object) -> Html:
    """An element. Write `class_` for `class`, and `data_key` for `data-key`."""
    listed = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(str(value))}"' for key, value in attributes.items()
    )
    return Html(f"<{name}{listed}>" + ("" if name in _VOID else f"{join(*children)}</{name}>"))


def table(
    header: Sequence[object], rows: Iterable[Sequence[object]], align: str, *, sortable: bool = True, tall: bool = False
) -> Html:
    """`align` has an `l` or an `r` for each column. A `tall` table scrolls under its header.

    A cell sorts by a `data-key` in it, or else as a number if it is aligned right, or else as text.
    """

    def line(name: str, cells: Sequence[object], **more: object) -> Html:
        return tag("tr", *(tag(name, cell, class_=side, **more) for cell, side in zip(cells, align, strict=True)))

    head = tag("thead", line("th", header, **({"tabindex": 0} if sortable else {}))) if header else ""
    whole = tag("table", head, tag("tbody", *(line("td", row) for row in rows)), class_="sortable" * sortable)
    return tag("div", whole, class_="scroll tall" if tall else "scroll")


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


def plot(kind: str, source: str = "", **attributes: object) -> Html:
    """Where the page draws the data called `source`, with its painter for that `kind`."""
    return tag("div", class_="plot", data_plot=kind, **({"data_source": source} if source else {}), **attributes)


def findable(kind: str, name: str, limit: int) -> Html:
    """A name in a table, whose row the search can show."""
    return tag("b", shortened(name, limit), data_kind=kind, data_name=name[:1000])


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
    key = f"{-min(float(neg_log_10), 1e300):.8g}"
    if math.isinf(neg_log_10) or neg_log_10 <= 3:
        return tag("span", "0" if math.isinf(neg_log_10) else f"{10.0**-neg_log_10:#.2g}", data_key=key)
    exponent = math.ceil(neg_log_10)
    mantissa = round(10 ** (exponent - float(neg_log_10)), 1)
    if mantissa >= 10:
        mantissa, exponent = 1.0, exponent - 1
    return tag("span", f"{mantissa:.1f}×10", tag("sup", f"−{exponent}"), class_="p", data_key=key)
