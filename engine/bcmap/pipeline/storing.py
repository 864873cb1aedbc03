"""The commands that make, extend and describe a store. `bcmap.api` documents them."""

import logging
from typing import Any, get_args

from bcmap.cohort.columns import known_order, table_options
from bcmap.cohort.genotypes import Genotypes, source_of
from bcmap.errors import InputError
from bcmap.options import GenotypeFormat, Path, Resources, TableFormat, several
from bcmap.runtime.executor import executor_for
from bcmap_storage.locations import input_file, locate
from bcmap_storage.sources.base import GenotypeSource, Samples
from bcmap_storage.sources.matching import BYTES_PER_VARIANT
from bcmap_storage.sources.memory.source import in_memory
from bcmap_storage.store.append import Addition, append
from bcmap_storage.store.manifest import Manifest
from bcmap_storage.store.new_variants import Fill
from bcmap_storage.store.reader import Store
from bcmap_storage.store.verify import verify_store
from bcmap_storage.store.writer import add_phenotypes
from bcmap_storage.tables import Labels, Table, TableOptions, load_table, match_samples, read_table
from bcmap_storage.tables.numbered import is_numbered

log = logging.getLogger("bcmap")


def _tables(pheno: Any, table_format: TableFormat, order: Samples | None) -> list[Table]:
    given = pheno if isinstance(pheno, list | tuple) else [pheno]
    return [read_table(table, table_options(table_format), labels=Labels(samples=order)) for table in given]


def _inputs(
    sources: Any, pheno: Any, table_format: TableFormat, genotype_format: GenotypeFormat
) -> tuple[GenotypeSource | None, list[Table]]:
    """Tables are read before genotype files, which can take long to open, but may need the order of those in memory."""
    given = several(sources)
    if any(map(in_memory, given)):
        source = source_of(given, genotype_format)
        return source, _tables(pheno, table_format, known_order(given, source.samples))
    tables = _tables(pheno, table_format, None)
    return source_of(given, genotype_format) if given else None, tables


def import_command(
    sources: Any,
    store: Path,
    pheno: Any,
    table_format: TableFormat,
    genotype_format: GenotypeFormat,
    resources: Resources,
) -> None:
    source, tables = _inputs(sources, pheno, table_format, genotype_format)
    if source is None and not tables:
        raise InputError("Nothing to import: give genotype files, --pheno tables, or both.")
    if source is None:
        with executor_for(resources) as executor:
            append(locate(store), Addition(tables=tables), executor)
        return
    genotypes = Genotypes(source, genotype_format.autosomes)
    for table in tables:
        match_samples(genotypes.samples(), table)
    with executor_for(resources) as executor:
        opened = genotypes.stored(store, locate(store), executor)
    # Repeating an import must not put its tables back over later corrections.
    stored = Manifest.read(opened.root).phenotypes
    if tables := [table for table in tables if table.fingerprint() not in stored]:
        add_phenotypes(opened, *tables)
    for table in tables:
        log.info("Stored %d columns of %s.", len(table.value_columns), table.description)


def append_command(
    sources: Any,
    store: Path,
    pheno: Any,
    withdraw: Path | None,
    table_format: TableFormat,
    genotype_format: GenotypeFormat,
    resources: Resources,
    *,
    refresh_frequencies: bool,
    new_variants: Fill | None = None,
) -> int:
    if new_variants not in (None, *get_args(Fill)):
        raise InputError(f"--new-variants must be missing or reference, not {new_variants!r}.")
    opened = Store.open(locate(store))
    n_variants = len(opened.variants)
    listing = None if withdraw is None else input_file(withdraw)
    source, tables = _inputs(sources, pheno, table_format, genotype_format)
    if source is None and not (tables or withdraw is not None or refresh_frequencies):
        raise InputError("Nothing to append: give genotype files, --pheno, --withdraw or --refresh-frequencies.")
    if source is None and new_variants:
        raise InputError("--new-variants needs the genotype files that have them.")
    if source is not None and (is_numbered(source.samples) or is_numbered(opened.samples())):
        raise InputError(
            "The store and what is appended both need sample IDs, as in pandas.DataFrame(genotypes, index=ids)."
        )
    with executor_for(resources) as executor:
        if source is not None:
            size = n_variants + source.n_variants if new_variants else max(n_variants, source.n_variants)
            executor.budget.require(BYTES_PER_VARIANT * size, f"Matching {size:,} variants")
            executor = executor.holding(7 * n_variants + 24 * size * bool(new_variants))
        addition = Addition(source, tables, listing, refresh_frequencies, table_format.encoding, new_variants)
        return append(locate(store), addition, executor).manifest.version


def info_command(path: Path, version: int | None, resources: Resources, *, verify: bool) -> dict[str, Any]:
    store = Store.open(locate(path), version)
    checked = {}
    if verify:
        with executor_for(resources) as executor:
            checked = {"verified_objects": verify_store(store, executor)}
    tables = (load_table(group, TableOptions(), ()) for group in store.phenotype_groups)
    sizes, history = [batch.n_samples for batch in store.batches], Manifest.history(store.root, store.manifest.version)
    return {
        "format_version": store.manifest.format_version(store.root),
        "version": store.manifest.version,
        "samples": store.n_samples,
        "withdrawn": len(store.manifest.withdrawn),
        "variants": len(store.variants),
        "encoding": store.encoding,
        "batches": sizes,
        "frequency_batches": store.n_frozen_batches,
        "chromosomes": store.variants.contigs,
        "phenotypes": list(dict.fromkeys(name for table in tables for name in table.value_columns)),
        "versions": [
            {"version": one.version, "samples": sum(sizes[: len(one.batches)]), "changes": one.changes_since(earlier)}
            for earlier, one in zip([None, *history], history, strict=False)
        ],
        **checked,
    }
