"""Write docs/reference.md from the command line's flags and the results' schema.

Run `python tools/make_reference.py` after changing either. A new column needs its meaning here.
"""

import textwrap
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import typer.main

from bcmap.association.base import Column
from bcmap.cli.commands import app
from bcmap.results import schema

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference.md"
SHARED_PANELS = {
    "Model": "Samples and null model",
    "Tests": "Variants and sets",
    "Reading genotypes": "Reading genotypes",
    "Reading tables": "Reading tables",
    "Resources": "Resources",
}
FIRST_COMMANDS = ("run", "fit", "scan", "merge", "import", "append", "export")

# Each key has the columns that share a meaning, as the text tables head them, or the array's name if they do not.
VARIANT_MEANINGS = {
    "chromosome base_pair_location effect_allele other_allele variant_id": "As in the genotypes.",
    "effect_allele_frequency n": "Among the analysed samples with a call, and their number.",
    "chi2 df": "The joint statistic, and the number of traits in it. A trait below `--min-mac` is left out.",
    "neg_log_10_p_value": "The joint test.",
    "method": "`saddlepoint` where the asymptotic p-value is below 0.05, and otherwise `asymptotic`.",
    "neg_log_10_p_asymptotic": "The joint test without SPA. Its p-value is far too small with few carriers or cases.",
    "neg_log_10_p_jasper": "The dissertation's permutation approximation, which is unreliable in the far tail.",
    "beta_<trait> standard_error_<trait> neg_log_10_p_<trait>": (
        "One trait's effect for each effect allele, in its units or as a log odds or hazard ratio, and its test."
    ),
    "neg_log_10_p_omnibus": "The joint test and each trait's own, combined. **Report this one.**",
    "note": "Why the variant has no test.",
    "effect_allele_frequency_trait n_trait": "Among the people who have each trait.",
    "info": "The imputation quality of dosages.",
}
GENE_MEANINGS = {
    "gene chromosome base_pair_location": "The name, and the place of its first variant.",
    "neg_log_10_p_value": "All masks, cut-offs, tests and traits combined. **Report this one.**",
    "neg_log_10_p_joint neg_log_10_p_<trait>": "The same for the joint tests only, and for one trait.",
    "best_mask best_maf_cutoff best_test best_trait": "What adds most to it. The trait is NA for a joint test.",
    "note": "Why the gene has no test.",
}
_SET_TESTS = [f"neg_log_10_p_{test}" for test in ("burden", "graded", "skat", "skato", "acatv")]
SET_MEANINGS = {
    "set gene mask maf_cutoff chromosome base_pair_location": "The name GENE.MASK.CUTOFF, its parts, and the place.",
    "n_variants minor_allele_count": "The members that could be used, and their minor alleles.",
    "carriers case_carriers_<trait> control_carriers_<trait>": "People with a minor allele, or dosages that reach 0.5.",
    " ".join(_SET_TESTS): "The [gene tests](exomes.md) of all traits jointly.",
    " ".join(f"{name}_<trait>" for name in _SET_TESTS): "The same for one trait.",
    "neg_log_10_p_value": "The kernel test.",
    "neg_log_10_p_combined neg_log_10_p_combined_<trait>": "Those tests combined.",
    "beta_<trait> standard_error_<trait>": "The burden effect of one allele.",
    "neg_log_10_p_va neg_log_10_p_ve neg_log_10_p_avg": (
        "JASPER with the genetic, environmental and average kernel. Its p-values are too small for rare variants."
    ),
    "note": "Why the set has no test.",
    "set_n_collapsed set_n_trait": "The variants that are not collapsed, plus 1, and the people with each trait.",
}
MEMBER_MEANINGS = {
    "gene masks": "A significant gene, and those of its masks that have the variant.",
    "chromosome base_pair_location effect_allele other_allele variant_id effect_allele_frequency minor_allele_count": (
        "The variant."
    ),
    "z_<trait>": "The minor allele's standardised score.",
    "burden_share skat_share": "Its share of those statistics, in the set and trait that drive the gene.",
    "neg_log_10_p_left_out": "The gene's p-value without the variant.",
}


def _wrapped(text: str, indent: str = "") -> str:
    return textwrap.fill(text, 120, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)


def _names(names: Sequence[str]) -> str:
    *others, last = (f"`{name}`" for name in names)
    return f"{', '.join(others)} and {last}" if others else last


def _entry(parameter: Any) -> str:
    """A flag or an argument, with its choices, help and default."""
    is_flag = parameter.opts[0].startswith("-")
    name = parameter.opts[0] if is_flag else parameter.name.upper()
    choices = f" {parameter.metavar}" if "|" in (parameter.metavar or "") else ""
    default = parameter.show_default if isinstance(parameter.show_default, str) else parameter.default
    text = parameter.help.replace("*", r"\*")
    if parameter.required:
        text += " Required."
    elif default is not None and default is not False:
        text += f" Default: {default}."
    return _wrapped(f"- `{name}{choices}`: {text}", "  ")


def options() -> Iterator[str]:
    found = typer.main.get_command(app).commands  # type: ignore[attr-defined]
    commands = {name: found[name] for name in (*FIRST_COMMANDS, *found)}
    shared: dict[str, dict[str, None]] = defaultdict(dict)
    takers: dict[str, dict[str, None]] = defaultdict(dict)
    for name, command in commands.items():
        for parameter in command.params:
            if parameter.rich_help_panel in SHARED_PANELS:
                shared[parameter.rich_help_panel][_entry(parameter)] = None
                takers[parameter.rich_help_panel][name] = None
    for panel, heading in SHARED_PANELS.items():
        yield from (f"### {heading}", _wrapped(f"These apply to {_names([*takers[panel]])}."), "\n".join(shared[panel]))
    seen = {entry for entries in shared.values() for entry in entries}
    yield "## Commands"
    for name, command in commands.items():
        own = {_entry(p): p.opts[0] for p in command.params if p.rich_help_panel not in SHARED_PANELS}
        again = [flag for entry, flag in own.items() if entry in seen]
        yield f"### {name}"
        yield _wrapped(command.help.splitlines()[0] + (f" See above for {_names(again)}." if again else ""))
        yield "\n".join(entry for entry in own if entry not in seen)
        seen |= own.keys()


def table(file: str, columns: Sequence[Column], meanings: dict[str, str], array_prefix: str = "") -> Iterator[str]:
    shown = {f"{c.prefix}_<trait>" if c.prefix else c.name for c in columns if c.shown}
    hidden = {array_prefix + c.name for c in columns if not c.shown}
    if differing := (shown | hidden) ^ {name for names in meanings for name in names.split()}:
        raise ValueError(f"For {file}, the schema and tools/make_reference.py differ in {sorted(differing)}.")
    yield f"### {file}"
    notes = {names: " Only in `results.zarr`." * (set(names.split()) <= hidden) for names in meanings}
    yield "\n".join(_wrapped(f"- {_names(names.split())}: {meanings[names]}{notes[names]}", "  ") for names in meanings)


def page() -> str:
    parts = [
        "# Options and columns",
        "`tools/make_reference.py` writes this page from the code. `bcmap COMMAND --help` shows the same flags.",
        "## Shared options",
        *options(),
        "## Columns",
        "Tables have six significant figures and `NA` for no value. A heading that a trait's name repeats gains a `_`.",
        *table("variants.tsv.gz", schema.VARIANTS, VARIANT_MEANINGS),
    ]
    for one, meanings in (schema.GENES, GENE_MEANINGS), (schema.SETS, SET_MEANINGS), (schema.MEMBERS, MEMBER_MEANINGS):
        parts += table(one.file, one.columns, meanings, f"{one.dimension}_")
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
