"""BGEN and PGEN files for tests, written by the `bgen` and pgenlib libraries."""

import numpy as np
import pgenlib
from bgen import BgenWriter

from bcmap_storage.genotypes import calls


def counts_of(source, start=0, stop=None):
    return calls.to_float(source.genotypes(start, stop or source.n_variants), len(source.samples))


def rows_of(source, start=0, stop=None):
    return list(zip(*vars(source.variants(start, stop or source.n_variants)).values(), strict=True))


def columns_of(samples):
    return [column.tolist() for column in vars(samples).values()]


def write_records(path, n_samples, records, *, samples=None, index=False, **options):
    """Each record holds the arguments of `BgenWriter.add_variant` that differ from a plain SNP's."""
    with BgenWriter(path, n_samples, samples=samples or [], **options) as writer:
        for i, record in enumerate(records):
            plain = {"varid": "", "rsid": f"v{i}", "chrom": "1", "pos": 100 * (i + 1), "alleles": ["A", "G"]}
            writer.add_variant(**(plain | record))
    if not index:
        path.with_name(path.name + ".bgi").unlink()
    return path


def write_bgen(path, counts, *, samples=True, **options):
    """Hard calls, with the names that `MemorySource.of` gives."""
    n = counts.shape[1]
    records = [{"genotypes": np.where(np.isnan(row), np.nan, row == [2, 1, 0])} for row in counts[:, :, None]]
    return write_records(
        path, n, records, samples=[f"s{i}" for i in range(n)] if samples is True else samples, **options
    )


def write_pgen(path, counts, *, dosages=False):
    m, n = counts.shape
    with pgenlib.PgenWriter(bytes(path), n, m, dosage_present=dosages) as writer:
        for row in np.nan_to_num(counts, nan=-9):
            writer.append_dosages(row) if dosages else writer.append_biallelic(row.astype(np.int8))
    write_companions(path, n, ["A"] * m)
    return path


def write_companions(pgen, n_samples, alternatives):
    pgen.with_suffix(".psam").write_text("#IID\n" + "".join(f"s{i}\n" for i in range(n_samples)))
    lines = [f"1\t{100 * (i + 1)}\tv{i}\tG\t{alleles}\n" for i, alleles in enumerate(alternatives)]
    pgen.with_suffix(".pvar").write_text("#CHROM\tPOS\tID\tREF\tALT\n" + "".join(lines))
