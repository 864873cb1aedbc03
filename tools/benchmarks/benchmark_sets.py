"""Time and memory to read files of sets and find their rows, for 20,000 genes and 10 million variants.

    python tools/benchmarks/benchmark_sets.py FOLDER [MILLIONS_OF_VARIANTS]

The inputs are written to FOLDER once. Each case runs in its own process, and reports CPU seconds and peak memory.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import _repository  # noqa: F401
import numpy as np

from bcmap.options import Tests
from bcmap.selection.variants import Selection, resolve_sets
from bcmap_storage.locations import locate
from bcmap_storage.store.reader import VARIANT_ARRAYS, VariantTable
from bcmap_storage.store.writer import VARIANT_CHUNK
from bcmap_storage.zarr_io.arrays import TEXT, Array, write_group

GENES, CONTIGS, SPACING, MEMBERS, PARTS = 20_000, 20, 300, 200, 170
CATEGORIES = ("pLoF", "missense", "missense", "synonymous")
TERMS = {"pLoF": "stop_gained", "missense": "missense_variant", "synonymous": "synonymous_variant"}
VCF_HEADER = """##fileformat=VCFv4.2
##INFO=<ID=AF,Number=A,Type=Float,Description="">
##INFO=<ID=CSQ,Number=.,Type=String,Description="Format: Allele|Consequence|SYMBOL|BIOTYPE">
#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO
"""


def write_variants(folder: Path, size: int) -> None:
    group, types = locate(folder / "variants"), ("int32", "int64", TEXT, TEXT, TEXT)
    arrays = [
        Array(group / name, (size,), dtype, VARIANT_CHUNK, ("variant",))
        for name, dtype in zip(VARIANT_ARRAYS, types, strict=True)
    ]
    for chunk, start in enumerate(range(0, size, VARIANT_CHUNK)):
        rows = np.arange(start, min(start + VARIANT_CHUNK, size))
        contig, within = np.divmod(rows, size // CONTIGS)
        texts = np.array([[f"rs{row}" for row in rows.tolist()], ["G"] * len(rows), ["A"] * len(rows)], object)
        for array, values in zip(arrays, (contig.astype(np.int32), within * SPACING + 1, *texts), strict=True):
            array.write_chunk(chunk, values)
    for array in arrays:
        array.write_metadata()
    write_group(group, {"contigs": [str(number + 1) for number in range(CONTIGS)]})


def gene_lines(gene: int, size: int) -> dict[str, str]:
    first, name = gene * (size // GENES), f"GENE{gene}"
    contig, within = divmod(first, size // CONTIGS)
    contig, positions = contig + 1, range(within * SPACING + 1, (within + MEMBERS) * SPACING, SPACING)
    ids, categories = [f"rs{first + i}" for i in range(MEMBERS)], CATEGORIES * (MEMBERS // len(CATEGORIES))
    feature = f'chr{contig}\tx\t%s\t{positions[0]}\t{positions[-1]}\t.\t+\t.\tgene_id "G{gene}"; gene_name "{name}";'
    placed = " ".join(f"chr{contig}:{position}:A:G" for position in positions)
    entries = (",".join([f"G|{TERMS[kind]}|{name}|protein_coding"] * 3) for kind in categories)
    sites = (f"{contig}\t{at}\t.\tA\tG\t.\t.\tAF=0.001;CSQ={csq}\n" for at, csq in zip(positions, entries, strict=True))
    return {
        "sites.vcf": VCF_HEADER * (gene == 0) + "".join(sites),
        "genes.gtf": feature % "gene" + "\n" + (feature % "exon" + ' tag "a_long_list_of_tags";' * 14 + "\n") * PARTS,
        "list": f"{name} {contig} {positions[0]} {','.join(ids)}\n",
        "annotations": "".join(f"{one} {name} {kind}\n" for one, kind in zip(ids, categories, strict=True)),
        "groups": f"{name} var {placed}\n{name} anno {' '.join(categories)}\n",
    }


def write_sets(folder: Path, size: int) -> None:
    files = {name: (folder / name).open("w") for name in gene_lines(0, size)}
    for gene in range(GENES):
        for name, text in gene_lines(gene, size).items():
            files[name].write(text)
    for file in files.values():
        file.close()
    (folder / "masks").write_text("M1 pLoF\nM2 pLoF,missense\nM3 missense\nM4 synonymous\n")


def measure(folder: Path, tests: Tests) -> str:
    table, start = VariantTable.open(locate(folder / "variants")), time.process_time()
    sets = resolve_sets(table, tests, Selection(len(table)), None)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return f"{len(sets):,} sets, {sum(len(one.rows) for one in sets):,} members: {seconds:.0f} s, {peak:.2f} GB"


def main(folder: Path, size: int) -> None:
    if not (folder / "masks").exists():
        write_variants(folder, size)
        write_sets(folder, size)
    cases = {
        "GTF, 500 kb": Tests(sets=folder / "genes.gtf", window="500kb"),
        "regenie, by ID": Tests(sets=folder / "list", annotations=folder / "annotations", masks=folder / "masks"),
        "SAIGE, by position": Tests(sets=folder / "groups", masks=folder / "masks"),
        "VCF with CSQ": Tests(sets=folder / "sites.vcf"),
        "VCF with CSQ and AF": Tests(sets=folder / "sites.vcf", allele_frequencies=folder / "sites.vcf"),
    }
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, tests in cases.items():
            print(f"{name}: {pool.submit(measure, folder, tests).result()}", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(float(sys.argv[2] if len(sys.argv) > 2 else 10) * 1e6))
