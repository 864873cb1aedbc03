"""What the reader must know before trusting the results, or before handing the tables to another program."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from bcmap.report.markup import Html, aside, counted, join, tag, with_code
from bcmap.report.summary import SetSummary, VariantSummary
from bcmap.results.order import RowOrder

_ENOUGH_FOR_LAMBDA = 5000  # With fewer variants, chance alone can move lambda by 0.1.
_PARTICULARS = re.compile(r"""(?<!\w)(['"])(?:\\.|(?!\1)[^\\])*\1(?!\w)|\d[\d,.]*""")  # Quoted names, and numbers.


def result_warnings(model: Mapping[str, Any], attributes: Mapping[str, Any], variants: VariantSummary) -> list[str]:
    """Those of the fit and the scan, then what only the results as a whole can show."""
    found = [*model["warnings"], *attributes["warnings"]]
    explained = any("did not converge" in text or "have no solution" in text for text in found)
    if not model["convergence"]["converged"] and not explained:
        found.append("The null model did not converge, so its estimates and the p-values may be unreliable.")
    tested, inflation = variants.headline.overall.n, variants.headline.overall.genomic_lambda
    if tested >= _ENOUGH_FOR_LAMBDA and inflation > 1.1:
        found.append(
            f"P-values across the genome are smaller than chance would give (λ = {inflation:.2f}). Many true effects "
            "do this, but so do ancestry, relatedness or batches that the model misses. Treat weak hits with care."
        )
    if tested >= _ENOUGH_FOR_LAMBDA and inflation < 0.9:
        found.append(
            f"P-values across the genome are larger than chance would give (λ = {inflation:.2f}). The test is "
            "conservative here and may miss true effects."
        )
    if tested < variants.n_variants / 2:
        found.append(
            f"Only {tested:,} of {counted(variants.n_variants, 'variant')} could be tested; the reasons are below."
        )
    return found


def table_warnings(order: RowOrder, sets: SetSummary | None) -> list[str]:
    """About the tables themselves. These go to the log too, for those who never open the report."""
    found = []
    if not order.indexable:
        found.append(
            "The genotypes are not sorted by chromosome and position, and variants.tsv.gz keeps their order, so tabix "
            "cannot index it. `bcmap export --format joint` writes a sorted copy."
        )
    if sets and sets.formula_like:
        found.append(
            f"A spreadsheet program would take some names in sets.tsv, such as {sets.formula_like[:40]!r}, for "
            "formulas. `bcmap export --format xlsx` writes a workbook in which they stay text."
        )
    return found


def warnings_box(warnings: list[str]) -> Html:
    """Warnings that differ only in names and numbers are folded under the first of them."""
    kinds = defaultdict(list)
    for text in dict.fromkeys(warnings):
        kinds[_PARTICULARS.sub("", text)].append(with_code(text))
    items = []
    for first, *others in kinds.values():
        summary = tag("summary", first, aside(f" And {len(others):,} more like it."))
        folded = tag("details", summary, tag("ul", *(tag("li", text) for text in others)))
        items.append(tag("li", folded if others else first))
    return tag("div", tag("h3", "Warnings"), tag("ul", *items), class_="warnings") if items else join()
