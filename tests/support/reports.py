"""Small output folders made up for the report, and its page taken apart."""

import base64
import json
import re
import zlib
from collections import Counter
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
from scipy import stats

from bcmap.report import write_report
from bcmap.report.arrays import ResultArrays
from bcmap.report.summary import summarise_variants
from bcmap.results.each import TiledArray
from bcmap.results.folder import FORMAT_VERSION
from bcmap.results.loci import Gene, Loci, Locus, Window, write_loci
from bcmap_storage.locations import Location
from bcmap_storage.zarr_io.arrays import TEXT, Array, group_attributes, write_chunks, write_group, write_json

TRAITS = ("asthma", "eczema", "log_IgE")


def text(values):
    return np.array([str(value) for value in values], object)


def simulate(m=3000, traits=TRAITS, contigs=22, n_sets=60, peak=9.0, seed=1):
    """Unsorted results with a few peaks and some untested rows."""
    rng, p = np.random.default_rng(seed), len(traits)
    contig, position = rng.integers(1, contigs + 1, m), rng.integers(1, 30_000_000, m)
    z = rng.normal(size=(m, p))
    for lead in rng.integers(m, size=5):
        near = (contig == contig[lead]) * np.exp(-np.abs(position - position[lead]) / 6e5)
        z[:, rng.integers(p)] += near * peak * rng.uniform(0.6, 1) * rng.choice([-1, 1])
    chi2 = (z**2).sum(axis=1)
    value = np.where(chi2 < 1000, -stats.chi2.logsf(np.minimum(chi2, 1000), p), chi2 / 2) / np.log(10)
    untested = np.arange(m) % 50 == 49
    value[untested] = chi2[untested] = z[untested] = np.nan
    error = rng.uniform(0.02, 0.1, (m, p))
    arrays = {
        "chromosome": text(contig),
        "base_pair_location": position,
        "variant_id": text(f"rs{index}" for index in range(m)),
        "effect_allele": text(rng.choice(["A", "C"], m)),
        "other_allele": text(rng.choice(["G", "T"], m)),
        "effect_allele_frequency": rng.beta(0.5, 0.5, m),
        "n": np.full(m, 1900),
        "chi2": chi2,
        "df": np.full(m, p),
        "neg_log_10_p_value": value,
        "method": text(np.where(untested, "", "asymptotic")),
        "note": text(np.where(untested, "monomorphic", "")),
        "beta": z * error,
        "standard_error": error,
        "neg_log_10_p_trait": -(stats.norm.logsf(np.abs(z)) + np.log(2)) / np.log(10),
        "trait": text(traits),
    }
    if n_sets:
        skipped = np.arange(n_sets) % 10 == 9
        strength = np.where(skipped, np.nan, rng.exponential(1.2, n_sets))
        arrays["set"] = text(f"GENE{index}" for index in range(n_sets))
        arrays["set_n_variants"] = rng.integers(1, 200, n_sets) * ~skipped
        arrays["set_note"] = text(np.where(skipped, "no variants", ""))
        for name, factor in {"value": 1, "va": 1.1, "ve": 0.7, "avg": 0.9}.items():
            arrays[f"set_neg_log_10_p_{name}"] = strength * factor
    return arrays


def in_genome_order(arrays):
    order = np.lexsort((arrays["base_pair_location"], arrays["chromosome"].astype(int)))
    return {name: values if name.startswith(("set", "trait")) else values[order] for name, values in arrays.items()}


def null_model(traits):
    p, terms = len(traits), ["intercept", "age", "sex"]
    correlation = np.atleast_2d(np.corrcoef(np.random.default_rng(2).normal(size=(p, 8)))).tolist()
    binary = [index % 3 < 2 for index in range(p)]
    return {
        "n": 1900,
        "traits": list(traits),
        "trait_types": ["binary" if flag else "quantitative" for flag in binary],
        "n_per_trait": [1900] * p,
        "cases": [380 if flag else None for flag in binary],
        "heritability": np.linspace(0.21, 0.63, p).tolist(),
        "heritability_standard_error": [0.04] * (p - 1) + [None],
        "genetic_correlation": correlation,
        "environmental_correlation": correlation,
        "genetic_correlation_standard_error": [[0.05] * p] * p,
        "environmental_correlation_standard_error": [[None] * p] * p,
        "residual_variance": [None if flag else 1.3 for flag in binary],
        "covariates": terms,
        "coefficients": {trait: dict(zip(terms, [-1.25, 0.0123, None], strict=True)) for trait in traits},
        "coefficient_standard_errors": {trait: dict(zip(terms, [0.2, 0.004, None], strict=True)) for trait in traits},
        "convergence": {"converged": True, "iterations": 7},
        "estimator": "fast",
        "kinship_model": "single",
        "kinship": {"markers": 8000, "cutoff": 0.05},
        "sample_flow": [{"step": "Genotyped", "n": 2400}, {"step": "With traits and covariates", "n": 1900}],
        "warnings": [],
    }


def save(path, arrays, chunk_rows=700, **model_changes):
    folder = Location(path)
    results = folder / "results.zarr"
    for name, values in arrays.items():
        if name == "trait":
            write_chunks(results / name, values, ("trait",))
            continue
        is_set, dtype = name.startswith(("set", "gene")), TEXT if values.dtype == object else values.dtype.name
        dimensions = (name.partition("_")[0] if is_set else "variant", "trait")[: values.ndim]
        array = Array(
            results / name, values.shape, dtype, max(16, len(values) // 20) if is_set else chunk_rows, dimensions
        )
        for index in range(array.n_chunks):
            array.write_chunk(index, values[index * array.chunk_rows : (index + 1) * array.chunk_rows])
        array.write_metadata()
    counts = {key: Counter(filter(None, arrays[name])) for key, name in {"notes": "note", "methods": "method"}.items()}
    write_group(results, {"bcmap_version": "0.1.0", "warnings": [], "gene_threshold": 4.5, **counts})
    write_json(folder / "null_model.json", null_model(arrays["trait"]) | model_changes)
    return folder


def save_each(path, arrays, width=2, chunk_rows=700):
    """As --each writes them, in batches of `width` traits."""
    values, traits = arrays["neg_log_10_p_trait"], arrays["trait"]
    facts = {"trait_warnings": [[]] * len(traits), "skipped": {"constant": "It has one value."}}
    joint = "set", "chi2", "df", "neg_log_10_p_value"
    folder = save(
        path, {n: one for n, one in arrays.items() if one.ndim == 1 and not n.startswith(joint)}, chunk_rows, **facts
    )
    results = folder / "results.zarr"
    for name in ("beta", "standard_error", "neg_log_10_p_trait"):
        array = TiledArray(results / name, values.shape, "float32", chunk_rows, ("variant", "trait"), width)
        padded = np.pad(arrays[name], ((0, 0), (0, -len(traits) % width)))
        for chunk, batch in np.ndindex(array.n_chunks, padded.shape[1] // width):
            array.of_batch(batch).write_chunk(chunk, padded[chunk * chunk_rows :, batch * width :][:chunk_rows, :width])
        array.write_metadata()
    hits = values > -np.log10(5e-8)
    found = {"tested": np.sum(values >= 0, axis=0), "lambda": np.ones(len(traits)), "hits": hits.sum(axis=0)}
    for name, one in (found | {"strongest_hit": np.fmax.reduce(np.where(hits, values, np.nan))}).items():
        write_chunks(results / f"trait_{name}", one, ("trait",))
    write_group(results, group_attributes(results) | {"each": True})
    return folder


def locus_at(arrays, row, trait=None, gene="", flank=2_000_000):
    """With a `gene`, it has a window, in which r² falls evenly with distance. `trait` is a number."""
    labels = "chromosome", "base_pair_location", "variant_id", "effect_allele", "other_allele"
    chromosome, position, *names = (arrays[name][row : row + 1].tolist()[0] for name in labels)
    values = arrays["neg_log_10_p_value"] if trait is None else arrays["neg_log_10_p_trait"][:, trait]
    name = None if trait is None else arrays["trait"][trait]
    locus = Locus(name, int(row), chromosome, position, *names, float(values[row]), position, position, 1, 1)
    if not gene:
        return locus
    distance = np.abs(arrays["base_pair_location"] - position)
    rows = np.flatnonzero((arrays["chromosome"] == chromosome) & (distance <= flank) & ~np.isnan(values))
    genes = (Gene(gene, position - 50_000, position + 90_000, "+", "protein_coding"),)
    window = Window(position - flank, position + flank, rows, 1 - distance[rows] / flank, genes)
    return replace(locus, nearest_genes=(gene,), gene_distance=0, window=window)


def clump(folder, loci, p=5e-8, warnings=()):
    write_json(folder / "analysis.json", {"format_version": FORMAT_VERSION, "scan": {"fingerprint": "made up"}})
    found = Loci(tuple(loci), p, 1e-4, 0.1, 500_000, "Clumped by LD.", has_genes=True, warnings=warnings)
    write_loci(folder, found, each=any(locus.trait for locus in loci))
    return folder


def summary_of(path, arrays, chunk_rows=700):
    return summarise_variants(ResultArrays(save(path, arrays, chunk_rows) / "results.zarr"))


class Page(HTMLParser):
    """The report of a folder, as a browser would take it apart before it runs any script."""

    def __init__(self, folder):
        super().__init__()
        self.tags, self.attributes, self.pieces = Counter(), [], []
        write_report(folder)
        self.source = (folder / "report.html").read().decode()
        self.feed(self.source[: self.source.index("<script")])
        self.text = "|".join(self.pieces)

    def data(self, name):
        [packed] = re.findall(f'id="data-{name}">([^<]*)<', self.source)
        return json.loads(zlib.decompress(base64.b64decode(packed)))

    def plots(self, kind):
        return self.attributes.count(("data-plot", kind))

    def handle_starttag(self, tag, attributes):
        self.tags[tag] += 1
        self.attributes += attributes

    def handle_data(self, data):
        self.pieces.append(data)
