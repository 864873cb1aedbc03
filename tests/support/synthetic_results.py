"""Results of any number of variants for three traits, and of genes, without the scan that would make them."""

from pathlib import Path

import numpy as np
from scipy.special import log_ndtr

from bcmap.results.each import TiledArray
from bcmap.results.schema import variant_fields
from bcmap.tails.distributions import log_chi2_tail, neg_log_10
from bcmap_storage.locations import locate
from bcmap_storage.zarr_io.arrays import TEXT, Array, group_attributes, read_json, write_chunks, write_group, write_json

CHUNK = 16384
_SPACING = 280


def _columns(rows: np.ndarray, n_variants: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Null statistics, but for a peak of some hundred variants in every 50,000."""
    size, per_contig = len(rows), -(-n_variants // 22)
    z = rng.normal(size=(size, 3))
    z[:, 0] += (
        np.exp(-np.abs(rows % 50_000 - 25_000) / 100) * rng.random(size) * 1000 / (20 + rows // 50_000 * 37 % 200)
    )
    chi2, error, frequency = (z**2).sum(axis=1), rng.uniform(0.01, 0.1, z.shape), rng.beta(0.4, 0.8, size)
    p = neg_log_10(log_chi2_tail(chi2, np.full(size, 3)))
    bases, base = np.array(list("ACGT"), object), rng.integers(4, size=size)
    values = {
        "chromosome": np.arange(1, 23).astype(str).astype(object)[rows // per_contig],
        "base_pair_location": 1 + rows % per_contig * _SPACING,
        "effect_allele": bases[base],
        "other_allele": bases[base - 1],
        "effect_allele_frequency": frequency,
        "variant_id": np.array([f"rs{row}" for row in rows.tolist()], object),
        "n": np.full(size, 992),
        "chi2": chi2,
        "df": np.full(size, 3),
        "method": np.full(size, "asymptotic", object),
        "note": np.full(size, "", object),
        "beta": z * error,
        "standard_error": error,
        "neg_log_10_p_trait": neg_log_10(log_ndtr(-np.abs(z)) + np.log(2)),
        "n_trait": np.full(z.shape, 992),
        "effect_allele_frequency_trait": np.repeat(frequency[:, None], 3, axis=1),
    }
    return values | {field.array: p for field in variant_fields([]) if field.array.startswith("neg_log_10_p")}


def gene_arrays(n_genes: int, traits: list[str], masks: list[str], cutoffs: list[str]) -> dict[str, np.ndarray]:
    """Genes in no order, and their sets. Every 25th gene has an effect. Some genes and sets are untested."""
    rng, each = np.random.default_rng(0), len(masks) * len(cutoffs)
    gene, mask, cutoff = np.indices((n_genes, len(masks), len(cutoffs))).reshape(3, -1)
    names = np.array([f"GENE{index}" for index in range(n_genes)], object)
    untested = (gene % 10 == 9) | (np.arange(len(gene)) % 7 == 6)
    scale = np.where(untested, np.nan, np.where((gene % 25 == 0) & (mask == 0), 6, 1 / np.log(10)))
    sets = {"gene": names[gene], "mask": np.array(masks, object)[mask], "maf_cutoff": np.array(cutoffs, object)[cutoff]}
    for test in ("burden", "skat", "skato", "acatv", "combined"):
        sets[f"neg_log_10_p_{test}"] = scale * rng.exponential(size=len(gene))
        sets[f"neg_log_10_p_{test}_trait"] = scale[:, None] * rng.exponential(size=(len(gene), len(traits)))
    error, cases = rng.uniform(0.05, 0.3, (len(gene), len(traits))), rng.integers(30, size=(len(gene), len(traits)))
    sets |= {
        "neg_log_10_p_value": sets["neg_log_10_p_combined"],
        "n_variants": rng.integers(1, 40, len(gene)),
        "carriers": rng.integers(40, 300, len(gene)),
        "case_carriers": np.where(np.arange(len(traits)) % 3 < 2, cases, np.nan),
        "beta": error * 2 * np.sqrt(sets["neg_log_10_p_burden_trait"]) * rng.choice([-1, 1], error.shape),
        "standard_error": error,
        "n_trait": rng.integers(900, 992, error.shape),
        "note": np.where(untested, "no variants", "").astype(object),
    }
    best = np.arange(n_genes) * each + np.nan_to_num(sets["neg_log_10_p_combined"]).reshape(-1, each).argmax(axis=1)
    genes = {
        "chromosome": rng.choice([*map(str, range(1, 23)), "X"], n_genes).astype(object),
        "base_pair_location": rng.integers(1, 10**8, n_genes),
        "neg_log_10_p_value": 0.9 * sets["neg_log_10_p_combined"][best],
        "neg_log_10_p_trait": 0.9 * sets["neg_log_10_p_combined_trait"][best],
        "best_mask": sets["mask"][best],
        "best_maf_cutoff": sets["maf_cutoff"][best],
        "best_test": rng.choice(["burden", "SKAT", "ACAT-V"], n_genes).astype(object),
        "best_trait": rng.choice(["", *traits], n_genes).astype(object),
    }
    parts = zip(sets["gene"], sets["mask"], sets["maf_cutoff"], strict=True)
    arrays = {"gene": names, "set": np.array([".".join(filter(None, one)) for one in parts], object)}
    return arrays | {f"set_{name}": one for name, one in sets.items()} | {f"gene_{n}": one for n, one in genes.items()}


def replace_results(out: Path, n_variants: int, *, shuffled: bool) -> None:
    """Put synthetic variants in place of those of the demo in `out`, keeping its null model and sets."""
    root, rng = locate(out) / "results.zarr", np.random.default_rng(0)
    arrays = {name: Array.open(root / name) for name in root.children() if name.startswith(("set", "gene", "trait"))}
    order = rng.permutation(n_variants) if shuffled else np.arange(n_variants)
    for index, start in enumerate(range(0, n_variants, CHUNK)):
        for name, values in _columns(order[start : start + CHUNK], n_variants, rng).items():
            dtype, dimensions = TEXT if values.dtype == object else values.dtype.name, ("variant", "trait")
            arrays[name] = Array(root / name, (n_variants, *values.shape[1:]), dtype, CHUNK, dimensions[: values.ndim])
            arrays[name].write_chunk(index, values)
    for array in arrays.values():
        array.write_metadata()
    write_group(root, group_attributes(root) | {"methods": {"asymptotic": n_variants}, "notes": {}}, arrays)


def as_each(out: Path, n_traits: int, width: int = 50) -> None:
    """Turn those results into --each's. Each trait has one peak in a million variants, and is null elsewhere."""
    root, rng, model = (
        locate(out) / "results.zarr",
        np.random.default_rng(1),
        read_json(locate(out) / "null_model.json"),
    )
    size, names = Array.open(root / "n").shape[0], ("neg_log_10_p_trait", "beta", "standard_error")
    tiled = [TiledArray(root / name, (size, n_traits), "float32", CHUNK, ("variant", "trait"), width) for name in names]
    peaks, heights = rng.integers(min(size, 10**6), size=n_traits), rng.uniform(5, 20, n_traits)
    null = rng.standard_normal((8 * CHUNK, width), np.float32)
    depths, error = neg_log_10(log_ndtr(-np.abs(null)) + np.log(2)), rng.uniform(0.01, 0.1, (CHUNK, width))
    hits, strongest = np.zeros(n_traits, int), np.zeros(n_traits)
    for chunk, batch in np.ndindex(tiled[0].n_chunks, n_traits // width):
        drawn, own = rng.integers(len(null), size=CHUNK), slice(batch * width, (batch + 1) * width)
        z, values, rows = null[drawn], depths[drawn], chunk * CHUNK + np.arange(CHUNK)
        near = np.nonzero((gaps := np.abs(rows[:, None] % 10**6 - peaks[own])) < 500)
        z[near] += np.exp(-gaps[near] / 100) * rng.random(len(near[0])) * heights[own][near[1]]
        values[near] = neg_log_10(log_ndtr(-np.abs(z[near])) + np.log(2))
        hits[own] += np.sum(values[rows < size] > 7.3, axis=0)
        strongest[own] = np.maximum(strongest[own], values[rows < size].max(axis=0))
        for array, one in zip(tiled, (values, z * error, error), strict=True):
            array.of_batch(batch).write_chunk(chunk, one)
    for array in tiled:
        array.write_metadata()
    (root / "effect_allele_frequency_trait" / "zarr.json").delete()
    traits = [f"trait_{a}" for a in range(n_traits)]
    found = {"tested": np.full(n_traits, size), "lambda": np.ones(n_traits), "hits": hits, "strongest_hit": strongest}
    for name, one in {"trait": np.array(traits, object), **{f"trait_{n}": one for n, one in found.items()}}.items():
        write_chunks(root / name, one, ("trait",))
    write_group(root, group_attributes(root) | {"each": True})
    model |= {key: model[key][:1] * n_traits for key in ("trait_types", "n_per_trait", "cases", "heritability")}
    model |= {"traits": traits, "trait_warnings": [[]] * n_traits, "skipped": {}}
    write_json(locate(out) / "null_model.json", model)
