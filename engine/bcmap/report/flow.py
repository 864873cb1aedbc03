"""How many samples, variants and sets each step and filter removed."""

from collections.abc import Mapping, Sequence
from typing import Any

from bcmap.report.markup import Html, caption, columns, join, meter, panel, table, tag
from bcmap.report.summary import SetSummary

_REASONS_IN_VIEW = 20


def _flow(title: str, steps: Sequence[tuple[object, int]], *more: object) -> Html:
    """Each step comes with the count that remains after it."""
    counts = [count for _, count in steps]
    rows = [
        [step, f"{before - count:,}" if before > count else "", f"{count:,}", meter(count / max(1, *counts))]
        for (step, count), before in zip(steps, [0, *counts], strict=False)
    ]
    return panel(title, table(["Step", "Removed", "Remaining", ""], rows, "lrrl", sortable=False), *more)


def _filtered(total: int, reasons: Mapping[str, int]) -> list[tuple[object, int]]:
    ordered = sorted(((text, count) for text, count in reasons.items() if text and count), key=lambda item: -item[1])
    if len(ordered) > _REASONS_IN_VIEW:
        ordered[_REASONS_IN_VIEW:] = [("other reasons", sum(count for _, count in ordered[_REASONS_IN_VIEW:]))]
    steps: list[tuple[object, int]] = [("Selected", total)]
    for text, count in ordered:
        steps.append((text[0].upper() + text[1:], steps[-1][1] - count))
    return [*steps, (tag("b", "Tested"), steps[-1][1])]


def flow_section(
    model: Mapping[str, Any], attributes: Mapping[str, Any], n_variants: int, sets: SetSummary | None
) -> Html:
    samples = [(step["step"], step["n"]) for step in model["sample_flow"]]
    methods = ", ".join(f"{count:,} {method}" for method, count in attributes["methods"].items())
    remarks = join(
        "A variant counts under the first filter that it fails. " if len(attributes["notes"]) > 1 else "",
        f"Reported p-values by method: {methods}." if methods else "",
    )
    return columns(
        _flow("Samples", [*samples, (tag("b", "Analysed"), model["n"])]),
        _flow("Variants", _filtered(n_variants, attributes["notes"]), caption(remarks)),
        _flow("Sets", _filtered(sets.n_sets, sets.notes)) if sets else "",
    )
