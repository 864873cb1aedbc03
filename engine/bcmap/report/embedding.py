"""What the page carries so that it needs no network: its data, plotly.js and its own scripts."""

import base64
import json
import logging
import re
import zlib
from collections.abc import Iterable, Mapping
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from bcmap.report.markup import Html, tag

log = logging.getLogger("bcmap")

Data = dict[str, Any]
POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
_LONGEST_LABEL = 60


def numbers(values: Iterable[float] | np.ndarray, decimals: int) -> list[float | None]:
    """JSON has no NaN, so what is not finite becomes None."""
    rounded = np.round(np.asarray(values, float), decimals)
    return (
        rounded.tolist()
        if (finite := np.isfinite(rounded)).all()
        else np.where(finite, rounded, np.array(None)).tolist()
    )


def labels(texts: Iterable[str], limit: int = _LONGEST_LABEL) -> list[str]:
    return [text if len(text) <= limit else text[: limit - 1] + "…" for text in texts]


def data_element(name: str, data: Mapping[str, Any]) -> Html:
    """Compressed JSON in base 64, which the page unpacks on first use. No user's text can end the element."""
    packed = zlib.compress(json.dumps(data, separators=(",", ":"), allow_nan=False).encode(), 4)
    return tag("script", Html(base64.b64encode(packed).decode()), type="application/octet-stream", id=f"data-{name}")


def own_file(name: str) -> Html:
    return Html(files(__package__).joinpath(name).read_text(encoding="utf-8"))


def plotting_library() -> bytes:
    """plotly.js, from the package plotly, which is not imported. Empty, with a warning, if that is not installed."""
    spec = find_spec("plotly")
    path = Path(spec.origin).with_name("package_data") / "plotly.min.js" if spec and spec.origin else None
    if path is None or not path.is_file():
        log.warning("report.html has no plots, as plotly is missing. Run `pip install plotly`, then `bcmap report`.")
        return b""
    return re.sub(rb"<(?=/script|!--)", rb"\\x3c", path.read_bytes(), flags=re.IGNORECASE)
