"""The section on what was fitted, from `null_model.json`."""

import math
from collections.abc import Mapping
from typing import Any

from bcmap.report.markup import (
    MISSING,
    Html,
    aside,
    caption,
    columns,
    counted,
    estimate,
    join,
    meter,
    number,
    panel,
    shortened,
    table,
    tag,
)

LIABILITY_MODELS = {"ltmlm": "LTMLM", "lt-fam": "LT-Fam"}
_H2_SOURCES = {"given": "--h2", "haseman-elston": "Haseman-Elston regression", "no relatives": "none: no relatives"}
_SMALL_MATRIX = 5  # Traits up to which a correlation's cell has room for its standard error.
_NUMBERED_MATRIX = 20  # And for the value itself.
_OPEN_COEFFICIENTS = 12
_MAX_COEFFICIENTS = 10_000


def _traits(model: Mapping[str, Any]) -> Html:
    rows = []
    for index, trait in enumerate(model["traits"]):
        n, cases, heritability = (model[key][index] for key in ("n_per_trait", "cases", "heritability"))
        rows.append(
            [
                aside(index + 1),
                tag("b", shortened(trait, 40)),
                model["trait_types"][index],
                f"{n:,}",
                MISSING if cases is None else join(f"{cases:,}", aside(f" ({cases / max(n, 1):.1%})")),
                number(model["residual_variance"][index], "#.3g"),
                estimate(heritability, model["heritability_standard_error"][index], ".2f"),
                meter(heritability),
            ]
        )
    note = "If a trait is not quantitative, heritability is that of its residuals, not of liability."
    return join(
        table(
            ["", "Trait", "Type", "Samples", "Cases", "Residual variance", "Heritability (SE)", ""], rows, "lllrrrrl"
        ),
        caption(note) if set(model["trait_types"]) != {"quantitative"} else "",
    )


def _correlations(model: Mapping[str, Any], key: str) -> Html:
    """The lower triangle as a heat map."""
    traits, values, errors = model["traits"], model[key], model[f"{key}_standard_error"]
    small, numbered = len(traits) <= _SMALL_MATRIX, len(traits) <= _NUMBERED_MATRIX

    def cell(row: int, column: int) -> Html:
        value, error = values[row][column], errors[row][column] if errors else None
        if value is None or not math.isfinite(value):
            return tag("td", MISSING)
        return tag(
            "td",
            estimate(value, error if small else None, ".2f") if numbered else "",
            style=f"background:rgb({'234 120 60' if value > 0 else '70 135 200'}/{0.8 * abs(value):.2f})",
            title=f"{traits[row][:40]}, {traits[column][:40]}: {number(value, '.2f')} (SE {number(error, '.2f')})",
        )

    labels = [shortened(trait, 12) if small else index for index, trait in enumerate(traits[:-1], 1)]
    lines = [tag("tr", tag("th"), *(tag("th", label) for label in labels))]
    for row in range(1, len(traits)):
        name = tag("th", shortened(traits[row], 18), "" if small else aside(f" ({row + 1})"), class_="r")
        lines.append(tag("tr", name, *(cell(row, column) for column in range(row))))
    legend = "Orange is positive and blue negative; point at a cell for its estimate. Traits are numbered as above."
    return join(
        tag("div", tag("table", *lines, class_="matrix" if small else "matrix dense"), class_="scroll"),
        caption("Standard errors, where known, are in brackets." if small else legend),
    )


def _correlation_panels(model: Mapping[str, Any]) -> list[Html]:
    if len(model["traits"]) == 1:
        return []
    if model["estimator"] == "fast":
        note = caption("The fast estimator fits one matrix as both the genetic and the environmental correlation.")
        return [panel("Correlation between traits", _correlations(model, "genetic_correlation"), note)]
    return [
        panel(f"{kind.capitalize()} correlation", _correlations(model, f"{kind}_correlation"))
        for kind in ("genetic", "environmental")
    ]


def _setting(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    return number(value) if value is None or isinstance(value, float) else str(value)


def _fit(model: Mapping[str, Any]) -> Html:
    convergence = model["convergence"]
    rows = [
        ["Estimator", model["estimator"]],
        ["Converged", f"{_setting(convergence['converged'])}, after {counted(convergence['iterations'], 'iteration')}"],
        ["Kinship model", model["kinship_model"]],
        *([f"Kinship: {key.replace('_', ' ')}", _setting(value)] for key, value in model["kinship"].items()),
    ]
    return panel("Fit", table([], rows, "lr"))


def _liability_panels(model: Mapping[str, Any]) -> list[Html]:
    if (liability := model.get("liability")) is None:
        return []
    sampler, name = liability["sampler"], LIABILITY_MODELS[model["model"]]
    rows: list[list[object]] = [
        ["Prevalence", f"{100 * liability['prevalence']:g}%"],
        ["Heritability of liability", number(liability["h2"], ".3f")],
        ["Its source", _H2_SOURCES[liability["h2_source"]]],
    ]
    if liability["h2_estimate"] is not None:
        rows.append(["Estimate (SE)", estimate(liability["h2_estimate"], liability["h2_standard_error"], ".3f")])
    if sampler["draws"]:
        rows += [
            ["Sampler converged", _setting(sampler["converged"])],
            ["Draws", f"{sampler['chains']} chains of {sampler['draws']:,}, after {sampler['burn_in']:,}"],
            ["R-hat", number(sampler["r_hat"], ".3f")],
            ["Effective draws", number(sampler["effective_size"], ",.0f")],
            ["Monte Carlo share of the weights' variance", f"{sampler['noise_share']:.3%}"],
            ["Seed", sampler["seed"]],
        ]
    else:
        rows.append(["Sampler", "not needed: liabilities are independent"])
    note = caption(
        "Every test and effect comes from this model; effects are converted from liability to log odds ratios. The "
        "rest of this section is the logistic mixed model that sets each person's threshold."
    )
    return [panel(f"Liability model: {name}", table([], rows, "lr"), note)]


def _predictor_panels(model: Mapping[str, Any]) -> list[Html]:
    rows = [
        [
            shortened(trait, 30),
            "yes" if facts["used"] else "no: relatives alone",
            number(facts["held_out_r2"], ".3f"),
            f"{facts['effective_n']:,}",
        ]
        for trait, facts in model.get("predictor", {}).items()
    ]
    note = caption(
        "R² is measured in families that were held out. The effective sample size is the number of unrelated people "
        "in whom plain regression would have the same power."
    )
    return (
        [panel("Polygenic predictor", table(["Trait", "Used", "R²", "Effective n"], rows, "llrr"), note)]
        if rows
        else []
    )


def _coefficients(model: Mapping[str, Any]) -> Html:
    traits, values, errors = model["traits"], model["coefficients"], model["coefficient_standard_errors"]
    terms = list(dict.fromkeys(term for trait in traits for term in values[trait]))
    shown = terms[: _MAX_COEFFICIENTS // len(traits)]
    rows = [
        [shortened(term, 40), *(estimate(values[trait].get(term), errors[trait].get(term)) for trait in traits)]
        for term in shown
    ]
    return tag(
        "details",
        tag("summary", f"Coefficients (SE) of {counted(len(terms), 'term')}", class_="heading"),
        table(["Covariate", *(shortened(trait, 20) for trait in traits)], rows, "l" + "r" * len(traits)),
        caption("The other terms are in null_model.json.") if len(shown) < len(terms) else "",
        **({"open": ""} if len(terms) <= _OPEN_COEFFICIENTS else {}),
    )


def null_model_section(model: Mapping[str, Any]) -> Html:
    panels = [*_liability_panels(model), *_predictor_panels(model), *_correlation_panels(model), _fit(model)]
    side_by_side = len(model["traits"]) <= _SMALL_MATRIX
    return join(
        _traits(model),
        columns(*panels) if side_by_side else join(*panels[:-1], columns(panels[-1])),
        _coefficients(model),
    )
