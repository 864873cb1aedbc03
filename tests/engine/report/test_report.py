"""The report's summaries against plain NumPy, and the page that is made from them."""

import base64
import json
import re
import tracemalloc
from collections import Counter
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats

from bcmap.report import write_report
from bcmap.report.figures import contig_labels
from bcmap.report.genes import MOST_MASKS, OTHER_MASKS, summarise_genes
from bcmap.report.loci import LISTED, MERGE_DISTANCE
from bcmap.report.summary import summarise_sets, summarise_variants
from bcmap_storage.errors import StoreError
from bcmap_storage.locations import Location
from bcmap_storage.zarr_io.arrays import TEXT, Array, write_array, write_group, write_json
from tests.support.synthetic_results import gene_arrays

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
            write_array(results / name, values, ("trait",))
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


def summary_of(path, arrays, chunk_rows=700):
    return summarise_variants(save(path, arrays, chunk_rows) / "results.zarr")


class Page(HTMLParser):
    """The report of a folder, as a browser would take it apart."""

    def __init__(self, folder):
        super().__init__()
        self.tags, self.attributes, self.pieces = Counter(), [], []
        write_report(folder)
        self.source = (folder / "report.html").read().decode()
        self.feed(self.source)
        self.text = "|".join(self.pieces)

    def handle_starttag(self, tag, attributes):
        self.tags[tag] += 1
        self.attributes += attributes

    def handle_data(self, data):
        self.pieces.append(data)


@pytest.mark.parametrize("chunk_rows", [333, 20_000])
def test_quantiles_and_inflation_match_numpy(tmp_path, chunk_rows):
    arrays = simulate(12_000)
    summary = summary_of(tmp_path, arrays, chunk_rows)
    value, frequency = arrays["neg_log_10_p_value"], arrays["effect_allele_frequency"]
    minor, tested = np.minimum(frequency, 1 - frequency), ~np.isnan(value)
    masks = [tested, minor >= 0.05, (minor >= 0.01) & (minor < 0.05), minor < 0.01]
    assert summary.n_significant == np.sum(value > -np.log10(5e-8)) > 0
    for group, mask in zip([summary.overall, *summary.by_frequency.values()], masks, strict=True):
        ordered, chi2 = np.sort(value[mask & tested])[::-1], arrays["chi2"][mask & tested]
        found = group.at_ranks(np.arange(1, group.n + 1))
        np.testing.assert_array_equal(found[:1000], ordered[:1000])
        np.testing.assert_allclose(found, ordered, atol=1e-3)
        assert group.mean_chi2_per_df == pytest.approx(chi2.mean() / 3)
        assert group.genomic_lambda == pytest.approx(np.median(chi2) / stats.chi2.median(3), abs=1e-3)


@pytest.mark.parametrize("chunk_rows", [97, 5000])
def test_loci_match_a_walk_along_sorted_variants(tmp_path, chunk_rows):
    arrays = simulate(4000, contigs=5)
    contig, position, value = (arrays[name] for name in ("chromosome", "base_pair_location", "neg_log_10_p_value"))
    value[::25] = np.random.default_rng(3).uniform(5, 9, 160)
    runs = []
    for row in sorted(np.flatnonzero(value >= 5), key=lambda row: (contig[row], position[row])):
        if runs and contig[runs[-1][-1]] == contig[row] and position[row] - position[runs[-1][-1]] <= MERGE_DISTANCE:
            runs[-1].append(row)
        else:
            runs.append([row])
    runs.sort(key=lambda run: -value[run].max())
    wanted = [(run[value[run].argmax()], position[run[0]], position[run[-1]], len(run)) for run in runs[:LISTED]]
    summary = summary_of(tmp_path, arrays, chunk_rows)
    assert [(locus.row, locus.start, locus.end, locus.n_variants) for locus in summary.loci] == wanted
    assert summary.n_significant_loci == sum(value[run].max() > -np.log10(5e-8) for run in runs) > LISTED
    for locus, lead in zip(summary.loci, summary.leads, strict=True):
        assert lead.variant_id == f"rs{locus.row}"
        np.testing.assert_array_equal(lead.beta, arrays["beta"][locus.row])


def test_variants_without_positions_are_spread_out_and_never_merged(tmp_path):
    arrays = simulate(1000, contigs=1, peak=0)
    arrays["base_pair_location"][:] = 0
    arrays["neg_log_10_p_value"][[100, 101, 900]] = 12, 11, 10
    summary = summary_of(tmp_path, arrays, 64)
    assert [locus.row for locus in summary.loci] == [100, 101, 900]
    assert summary.n_significant_loci == 3
    np.testing.assert_allclose([locus.x for locus in summary.loci], [0.1, 0.101, 0.9], atol=0.005)


def test_manhattan_orders_contigs_and_keeps_every_point(tmp_path):
    arrays = simulate(5, n_sets=0)
    arrays["chromosome"] = text(["X", "10", "scaffold1", "2", "MT"])
    arrays["neg_log_10_p_value"] = np.array([3.0, 2.0, 10.0, 1.0, 4.0])
    plot = summary_of(tmp_path, arrays, 2).manhattan
    assert contig_labels(plot)[1] == ["2", "10", "X", "MT", "scaffold1"]
    np.testing.assert_allclose(plot.runs(0), [[0.1, 0.5, 0.9], [1, 3, 10], [1, 3, 10]], atol=0.02)
    np.testing.assert_allclose(plot.runs(1), [[0.3, 0.7], [2, 4], [2, 4]], atol=0.02)


def test_sets_match_numpy(tmp_path):
    arrays = simulate(10, n_sets=200)
    sets, value = summarise_sets(save(tmp_path, arrays) / "results.zarr"), arrays["set_neg_log_10_p_value"]
    assert list(sets.top["set"]) == list(arrays["set"][np.argsort(-value)[:LISTED]])
    assert (sets.n_sets, sets.n_tested, sets.notes) == (200, 180, {"no variants": 20})
    assert sets.n_significant == np.sum(10**-value < 0.05 / 180) > 0


def test_memory_does_not_grow_with_variants(tmp_path):
    peaks = []
    for m in (10_000, 80_000):
        results = save(tmp_path / str(m), simulate(m, traits=["a"], n_sets=0), 5000) / "results.zarr"
        tracemalloc.start()
        summarise_variants(results)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 70_000 * 4


def test_page_is_offline_and_shows_the_results(tmp_path):
    arrays = in_genome_order(simulate())
    arrays["variant_id"][7] = "lead"
    arrays["neg_log_10_p_value"][7] = 1234.5
    arrays["beta"][7], arrays["neg_log_10_p_trait"][7] = [0.011, -0.777, 0.222], [0.1, 900, 3]
    page = Page(save(tmp_path, arrays))
    assert page.tags["img"] == 2
    assert all(value.startswith(("data:", "#")) for name, value in page.attributes if name in ("src", "href"))
    first_locus = page.text[page.text.index("|lead|") :]
    assert "3.2×10|−1235" in first_locus
    assert first_locus.index("eczema|−0.777") < first_locus.index("log_IgE|0.222") < first_locus.index("asthma|0.0110")
    for wanted in ("2,940|of 3,000", "Monomorphic|60|2,940", "Genotyped|2,400", "0.21| (0.04)", "Wei (2025)"):
        assert wanted in page.text
    assert "Warnings" not in page.text


def test_loci_are_called_by_the_omnibus_and_show_the_joint_test_too(tmp_path):
    arrays = simulate(2000, peak=0)
    arrays["neg_log_10_p_omnibus"] = arrays["neg_log_10_p_value"] / 2
    arrays["neg_log_10_p_value"][[7, 8]], arrays["neg_log_10_p_omnibus"][[7, 8]] = [4, 7.4], [9, 7.2]
    summary, page = summary_of(tmp_path, arrays), Page(Location(tmp_path))
    assert ([locus.row for locus in summary.loci], summary.n_significant_loci) == ([7, 8], 1)
    assert summary.overall.genomic_lambda < 0.7
    assert "Omnibus p|Joint p" in page.text
    assert "1.0×10|−9|1.0×10|−4|asymptotic" in page.text


def with_genes(n_genes, masks, cutoffs, traits=TRAITS):
    return simulate(100, traits, n_sets=0) | gene_arrays(n_genes, traits, masks, cutoffs)


def test_genes_and_masks_match_numpy(tmp_path):
    arrays = with_genes(300, ["lof", "lof.missense", "synonymous"], ["0.01", "singleton"])
    page, value = Page(save(tmp_path, arrays)), arrays["gene_neg_log_10_p_value"]
    genes = summarise_genes(Location(tmp_path) / "results.zarr")
    assert [gene.name for gene in genes.top] == list(arrays["gene"][np.argsort(-value)[:LISTED]])
    for gene in genes.top:
        row = list(arrays["set"]).index(f"{gene.name}.{gene.best_mask}.{gene.best_maf_cutoff}")
        assert gene.carriers == arrays["set_carriers"][row]
        np.testing.assert_array_equal(gene.beta, arrays["set_beta"][row])
    assert list(genes.by_mask) == ["lof", "lof.missense", "synonymous"]
    p = arrays["set_neg_log_10_p_combined"]
    wanted = p[(arrays["set_mask"] == "synonymous") & (arrays["set_maf_cutoff"] == "singleton") & ~np.isnan(p)]
    found = genes.by_mask["synonymous"]["singleton"]
    np.testing.assert_array_equal(found.at_ranks(np.arange(found.n, 0, -1)), np.sort(wanted))
    assert page.tags["img"] == 4
    assert f"Significant genes|{np.sum(value > 4.5)}|of 270 tested" in page.text
    assert f"|1|{genes.top[0].name}|" in page.text


@pytest.mark.parametrize(
    ("masks", "n_panels"),
    [([f"domain{index}.M{index % 3}" for index in range(300)], 3), ([f"M{index}" for index in range(40)], MOST_MASKS)],
)
def test_many_masks_are_pooled_and_no_set_is_lost(tmp_path, masks, n_panels):
    arrays = with_genes(5, masks, ["0.01"])
    genes = summarise_genes(save(tmp_path, arrays) / "results.zarr")
    assert (len(genes.by_mask), genes.pooled) == (n_panels, True)
    assert list(genes.by_mask)[-1] == (OTHER_MASKS if n_panels == MOST_MASKS else "M2")
    assert sum(one["0.01"].n for one in genes.by_mask.values()) == np.isfinite(arrays["set_neg_log_10_p_value"]).sum()


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize(("mask", "value", "images"), [("", np.nan, 2), ("", 0.0, 4), ("<u>$\\x{$", np.inf, 4)])
def test_one_gene_with_any_name_and_p_value(tmp_path, mask, value, images):
    arrays = with_genes(1, [mask], [""], ["<u>"])
    arrays["gene"][:] = arrays["set_gene"][:] = "<u>$\\x{$"
    arrays["gene_neg_log_10_p_value"][:] = arrays["set_neg_log_10_p_combined"][:] = value
    page = Page(save(tmp_path, arrays))
    assert (page.tags["img"], page.tags["u"]) == (images, 0)
    assert "|nan" not in page.text


def test_each_traits_inflation_and_hits_match_numpy(tmp_path):
    arrays = simulate(5000)
    arrays["neg_log_10_p_trait"][:, 1] *= 1.3
    arrays["neg_log_10_p_trait"][::3, 2] = np.nan
    for own, values in zip(summary_of(tmp_path, arrays).by_trait, arrays["neg_log_10_p_trait"].T, strict=True):
        p = 10 ** -values[~np.isnan(values)]
        assert (own.n, own.n_significant) == (len(p), np.sum(p < 5e-8))
        assert own.genomic_lambda == pytest.approx(stats.chi2.isf(np.median(p), 1) / stats.chi2.median(1), abs=2e-3)


def test_every_filter_and_step_shows_what_it_removed(tmp_path):
    arrays = simulate(1000)
    arrays["note"][:7] = "call rate below 0.9"
    steps = [{"step": step, "n": n} for step, n in [("Genotyped", 2400), ("Self-kinship", 2390), ("Traits", 1900)]]
    page = Page(save(tmp_path, arrays, sample_flow=steps))
    assert "Genotyped|2,400|Self-kinship|10|2,390|Traits|490|1,900|Analysed|1,900" in page.text
    assert "Selected|1,000|Monomorphic|20|980|Call rate below 0.9|7|973|Tested|973" in page.text
    assert "Selected|60|No variants|6|54|Tested|54" in page.text


def test_loci_without_ids_and_near_stronger_ones_say_so(tmp_path):
    arrays = simulate(100, contigs=1, peak=0)
    arrays["variant_id"][:] = "."
    arrays["base_pair_location"][:3], arrays["neg_log_10_p_value"][:3] = [1e6, 3.5e6, 2e7], [30, 20, 10]
    page = Page(save(tmp_path, arrays))
    assert page.pieces.count("no ID") == 3
    assert [piece for piece in page.pieces if "from locus" in piece] == ["2.5 Mb from locus 1"]


def test_tables_that_other_programs_would_misread_are_pointed_out(tmp_path, caplog):
    arrays = simulate(100)
    arrays["set"][50] = "=1+1"
    page = Page(save(tmp_path, arrays))
    for words in ("export --format joint", "'=1+1'", "export --format xlsx"):
        assert words in page.text
        assert words in caplog.text


def test_a_failure_to_converge_that_the_fit_explained_is_not_contradicted(tmp_path):
    explained = ["The mixed model's equations for 'asthma' have no solution. The tests remain valid."]
    page = Page(save(tmp_path, simulate(100), convergence={"converged": False, "iterations": 2}, warnings=explained))
    assert explained[0] in page.text
    assert "unreliable" not in page.text


def test_users_text_stays_text(tmp_path):
    names = ["<u>", "=1+1", "$x$", '"><u x="', "&amp;", "身長"]
    arrays = simulate(200, traits=names)
    arrays["chromosome"] = text(np.resize(["$\\nonsense{$", "<u>", "染色体"], 200))
    for name in ("variant_id", "effect_allele", "other_allele", "method", "note", "set", "set_note"):
        arrays[name][:] = "<u>"
    terms = {name: {"<u>": 1.0} for name in names}
    changes = {"warnings": ["<u>"], "kinship": {"<u>": "<u>"}, "sample_flow": [{"step": "<u>", "n": 1}]}
    page = Page(save(tmp_path, arrays, coefficients=terms, **changes))
    pictures = re.findall(r"svg\+xml;base64,([^\"]+)", (tmp_path / "report.html").read_text())
    drawn = [element for one in pictures for element in ElementTree.fromstring(base64.b64decode(one))]
    assert {"<u>", "染色体"} <= {element.text for element in drawn}
    assert "u" not in page.tags
    assert set(names) <= set(page.pieces)


@pytest.mark.parametrize(("scale", "wanted"), [(1.3, "smaller than chance"), (0.7, "larger than chance")])
def test_warnings_about_inflation_and_convergence(tmp_path, scale, wanted):
    arrays = simulate(6000, peak=0)
    arrays["neg_log_10_p_value"] *= scale
    page = Page(save(tmp_path, arrays, convergence={"converged": False, "iterations": 100}, warnings=["Few cases."]))
    assert all(words in page.text for words in (wanted, "did not converge", "Few cases."))


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize(
    "shape",
    [{"m": 1, "traits": ["a"], "n_sets": 0}, {"contigs": 3000, "traits": [f"t{index}" for index in range(50)]}],
    ids=["one variant and trait", "many contigs and traits"],
)
def test_extreme_shapes(tmp_path, shape):
    page = Page(save(tmp_path, simulate(**shape), estimator="full"))
    assert page.tags["img"] == 2
    assert len(page.source) < 2_000_000


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize(("value", "images"), [(np.nan, 0), (0.0, 2), (np.inf, 2)])
def test_degenerate_p_values(tmp_path, value, images):
    arrays = simulate(20)
    arrays["neg_log_10_p_value"][:] = arrays["set_neg_log_10_p_value"][:] = value
    arrays["beta"][:] = arrays["neg_log_10_p_trait"][:] = np.nan
    page = Page(save(tmp_path, arrays))
    assert page.tags["img"] == images
    assert "|nan" not in page.text


def test_unfinished_results_are_refused(tmp_path):
    (tmp_path / "null_model.json").write_text(json.dumps(null_model(TRAITS)))
    with pytest.raises(StoreError, match="no finished results"):
        write_report(Location(tmp_path))
