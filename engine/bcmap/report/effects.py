"""Each trait's effect at a variant or of a gene's burden, a line a trait."""

import numpy as np

from bcmap.report.loci import z_scores
from bcmap.report.markup import Html, counted, estimate, join, p_value, tag


def is_evident(neg_log_10_p: np.ndarray) -> np.ndarray:
    """For each trait, whether its p is below 0.05 over the number of traits."""
    return neg_log_10_p > -np.log10(0.05 / len(neg_log_10_p))


def effects_header(title: str) -> Html:
    cells = tag("span", "z", class_="c"), tag("span", "Effect (SE)", class_="r"), tag("span", "p", class_="r")
    return tag("div", tag("span", title), *cells, class_="effect head")


def effects(
    traits: list[str], beta: np.ndarray, standard_error: np.ndarray, neg_log_10_p: np.ndarray, in_view: int, most: int
) -> Html:
    """Up to `most` traits, strongest first, with a bar for the z-score. Those after `in_view` are folded away."""
    z, evident = z_scores(beta, standard_error), is_evident(neg_log_10_p)
    order = np.lexsort((-np.abs(z), -np.nan_to_num(neg_log_10_p, nan=-1)))
    widths = 50 * np.abs(z) / max(np.abs(z).max(), 6)
    lines = []
    for index in order[:most]:
        bar = tag("i", class_="up" if z[index] > 0 else "down", style=f"width:{widths[index]:.0f}%")
        lines.append(
            tag(
                "div",
                tag("span", traits[index], title=traits[index], class_="name"),
                tag("span", bar, class_="z", title=f"z = {z[index]:.1f}"),
                tag("span", estimate(beta[index], standard_error[index]), class_="r"),
                tag("span", p_value(neg_log_10_p[index]), class_="r"),
                class_="effect" if evident[index] else "effect faint",
            )
        )
    shown, rest = lines[:in_view], lines[in_view:]
    return join(*shown, tag("details", tag("summary", counted(len(rest), "more trait")), *rest) if rest else "")
