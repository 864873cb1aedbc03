"""The report's summaries against plain NumPy, and the page that is made from them."""

import base64
import json
import tracemalloc

import numpy as np
import pytest
from scipy import stats

from bcmap.report import embedding, plots, regions, write_report
from bcmap.report import summary as summaries
from bcmap.report.arrays import ResultArrays
from bcmap.report.genes import MOST_MASKS, OTHER_MASKS, summarise_genes
from bcmap.report.genome import Manhattan
from bcmap.report.peaks import LISTED, MERGE_DISTANCE
from bcmap.report.summary import summarise_sets, summarise_variants
from bcmap_storage.errors import StoreError
from bcmap_storage.locations import Location
from tests.support.reports import (
    TRAITS,
    Page,
    clump,
    in_genome_order,
    locus_at,
    null_model,
    save,
    save_each,
    simulate,
    summary_of,
    text,
)
from tests.support.synthetic_results import gene_arrays


@pytest.mark.parametrize("chunk_rows", [333, 20_000])
def test_quantiles_and_inflation_match_numpy(tmp_path, chunk_rows):
    arrays = simulate(12_000)
    summary = summary_of(tmp_path, arrays, chunk_rows).headline
    value, frequency = arrays["neg_log_10_p_value"], arrays["effect_allele_frequency"]
    minor, tested = np.minimum(frequency, 1 - frequency), ~np.isnan(value)
    masks = [tested, minor >= 0.05, (minor >= 0.01) & (minor < 0.05), minor < 0.01]
    assert summary.overall.n_significant == np.sum(value > -np.log10(5e-8)) > 0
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
    assert [(locus.row, locus.start, locus.end, locus.n_variants) for locus in summary.peaks] == wanted
    assert summary.n_significant_peaks == sum(value[run].max() > -np.log10(5e-8) for run in runs) > LISTED
    page = Page(Location(tmp_path))
    assert [piece for piece in page.pieces if piece.startswith("rs")] == [f"rs{row}" for row, *_ in wanted] * 2
    assert f"Significant loci|{summary.n_significant_peaks}|" in page.text


def test_variants_without_positions_are_spread_out_and_never_merged(tmp_path):
    arrays = simulate(1000, contigs=1, peak=0)
    arrays["base_pair_location"][:] = 0
    arrays["neg_log_10_p_value"][[100, 101, 900]] = 12, 11, 10
    summary = summary_of(tmp_path, arrays, 64)
    assert [locus.row for locus in summary.peaks] == [100, 101, 900]
    assert summary.n_significant_peaks == 3
    page = Page(Location(tmp_path))
    np.testing.assert_allclose([mark["x"] for mark in page.data("track-0")["marks"]], [0.1, 0.101, 0.9], atol=0.005)
    assert page.data("locus-0")["id"] == ["rs100"]


def test_manhattan_orders_contigs_and_keeps_every_point(tmp_path):
    arrays = simulate(5, n_sets=0)
    arrays["chromosome"] = text(["X", "10", "scaffold1", "2", "MT"])
    arrays["neg_log_10_p_value"] = np.array([3.0, 2.0, 10.0, 1.0, 4.0])
    page = Page(save(tmp_path, arrays, 2))
    assert page.data("axis")["names"] == ["2", "10", "X", "MT", "scaffold1"]
    grid = page.data("track-0")["grid"]
    cells = np.unpackbits(np.frombuffer(base64.b64decode(grid["cells"]), np.uint8)).reshape(-1, grid["columns"])
    columns, rows = np.nonzero(cells.T)
    np.testing.assert_allclose(columns / grid["columns"], [0.1, 0.3, 0.5, 0.7, 0.9], atol=0.005)
    np.testing.assert_allclose(grid["scale"] * np.expm1(rows / grid["perUnit"]), [1, 2, 3, 4, 10], atol=0.03)


def test_a_grid_that_is_too_large_is_made_coarser_and_loses_no_point(tmp_path, monkeypatch):
    def cells():
        grid = Page(Location(tmp_path)).data("track-0")["grid"]
        bits = np.unpackbits(np.frombuffer(base64.b64decode(grid["cells"]), np.uint8)).reshape(-1, grid["columns"])
        return grid["step"], np.argwhere(bits)

    save(tmp_path, simulate())
    unit, fine = cells()
    monkeypatch.setattr(plots, "_GRID_BYTES", 4 * 3000)
    step, coarse = cells()
    assert unit == 1 < step < 16
    np.testing.assert_array_equal(coarse, np.unique(fine // [step, 1], axis=0))


@pytest.mark.parametrize("chunk_rows", [50, 5000])
def test_one_tall_peak_leaves_names_for_the_others(chunk_rows):
    rows, values = np.arange(5000), np.random.default_rng(0).exponential(0.4, 5000)
    x, plot = np.where(rows < 1000, 0, rows / 5000), Manhattan(100)
    values[:1000], values[[2000, 4000]] = 50 + rows[:1000] / 100, [6, 7]
    for part in np.split(rows, 5000 // chunk_rows):
        plot.add(part, x[part], values[part])
    assert plot.rows.tolist() == [*range(999, 901, -1), 4000, 2000]


@pytest.mark.parametrize("each", [False, True])
def test_every_plot_has_its_own_tests_values(tmp_path, each):
    arrays = simulate(traits=list("abcde"))
    arrays["neg_log_10_p_omnibus"] = arrays["neg_log_10_p_value"] * 0.9
    page = Page(save_each(tmp_path, arrays) if each else save(tmp_path, arrays))
    wanted = dict(zip("abcde", arrays["neg_log_10_p_trait"].T, strict=True))
    wanted |= {} if each else {"Omnibus": arrays["neg_log_10_p_omnibus"], "Joint test": arrays["neg_log_10_p_value"]}
    index = page.data("index")
    assert sorted(index["tracks"]) == sorted(wanted)
    for number, name in enumerate(index["tracks"]):
        track, values = page.data(f"track-{number}"), wanted[name]
        rows = [int(one[2:]) for one in track["id"]]
        np.testing.assert_allclose(track["value"], np.sort(values[values >= 0])[::-1][:1500], atol=6e-4)
        np.testing.assert_allclose(track["value"], values[rows], atol=6e-4)
        np.testing.assert_array_equal(track["position"], arrays["base_pair_location"][rows])
        [curve] = track["panels"][0]["series"]
        np.testing.assert_allclose(curve["observed"][:60], track["value"][:60], atol=1.1e-3)
        assert curve["expected"][0] == pytest.approx(-np.log10(1 - 0.5 ** (1 / 2940)), abs=1e-3)
        if len(name) == 1:
            np.testing.assert_allclose(track["beta"], arrays["beta"][rows, "abcde".index(name)], rtol=6e-3)
    assert len(index["loci"]) >= 4
    for number, locus in enumerate(index["loci"]):
        region = page.data(f"locus-{number}")
        near = (arrays["chromosome"] == locus["chromosome"]) & (
            abs(arrays["base_pair_location"] - locus["position"]) <= 5e5
        )
        rows = np.flatnonzero(near & (arrays["note"] == ""))
        assert region["id"] == list(arrays["variant_id"][rows])
        assert region["position"][region["lead"]] == locus["position"]
        assert sorted(test["name"] for test in region["tests"]) == sorted(wanted)
        for test in region["tests"]:
            assert index["tracks"][test["track"]] == test["name"]
            np.testing.assert_allclose(test["value"], wanted[test["name"]][rows], atol=6e-4)


def planted(values):
    """The first variants lie 100 kb apart and have these -log10 p, and no other is suggestive."""
    arrays = simulate(1000, contigs=1, peak=0)
    arrays["base_pair_location"] = 10**7 + np.arange(1000) * 100_000
    arrays["neg_log_10_p_value"][: len(values)] = values
    return arrays


@pytest.mark.parametrize(("p", "wanted"), [(5e-8, "2|3 variants, p < |5.0×10|−8"), (1e-15, "1|p ≤ |1.0×10|−15")])
def test_the_headline_counts_clumps_and_weaker_peaks_follow_them(tmp_path, p, wanted):
    arrays = planted([20, 15, 12, *[0] * 30, 6])
    loci = [locus_at(arrays, 0, gene="ABC"), locus_at(arrays, 2)][: int(wanted[0])]
    page = Page(clump(save(tmp_path, arrays), loci, p, ("Some genotypes are gone.",)))
    assert f"Significant loci|{wanted}" in page.text
    assert [one["position"] for one in page.data("index")["loci"]] == [one.position for one in loci] + [13_300_000]
    assert page.pieces.count("by distance") == 1
    assert all(words in page.text for words in ("Clumped by LD.", "Some genotypes are gone.", "|ABC|"))
    region = page.data("locus-0")
    np.testing.assert_allclose(region["r2"], np.linspace(1, 0, 21), atol=1e-3)
    assert [gene["name"] for gene in region["genes"]] == ["ABC"]


def test_a_crowded_region_keeps_its_strongest_variants_and_those_in_ld(tmp_path, monkeypatch):
    monkeypatch.setattr(regions, "_POINTS_IN_ONE", 40)
    arrays = planted([20, *[0] * 299, 4.9])
    locus = locus_at(arrays, 0, gene="ABC", flank=10**8)
    locus.window.r2[10:] = 0
    region = Page(clump(save(tmp_path, arrays), [locus])).data("locus-0")
    assert (len(region["id"]), region["tested"]) == (40, len(locus.window.rows))
    assert {f"rs{row}" for row in [*range(10), 300]} <= set(region["id"])


def test_loci_by_traits_shows_a_shared_signal_once(tmp_path, monkeypatch):
    monkeypatch.setattr(summaries, "MOST_PLOTTED", 2)
    arrays = planted([])
    arrays["neg_log_10_p_trait"][[0, 1, 19], [2, 0, 1]] = 30, 20, 10
    loci = [locus_at(arrays, 0, 2, "ABC"), locus_at(arrays, 1, 0), locus_at(arrays, 19, 1)]
    page = Page(clump(save_each(tmp_path, arrays), loci))
    grid = page.data("loci-by-traits")
    assert (grid["loci"], grid["traits"]) == (["1 ABC", "2 rs19"], ["log_IgE", "asthma"])
    np.testing.assert_allclose(grid["value"], arrays["neg_log_10_p_trait"][[0, 19]][:, [2, 0]], atol=6e-4)
    np.testing.assert_allclose(grid["beta"], arrays["beta"][[0, 19]][:, [2, 0]], rtol=6e-3)
    assert [page.data("locus-1")["tests"][0][key] for key in ("name", "track")] == ["eczema", None]
    assert "Significant loci|3|summed over traits" in page.text
    assert "constant|It has one value." in page.text


def test_warnings_that_differ_in_names_and_numbers_are_folded(tmp_path):
    few = [f"Trait {name!r} has only {n} cases." for name, n in [("a", 9), ("Crohn's", 12), ("c", 1000), ("a", 9)]]
    others = ["The model's equations for 'a' aren't solved.", "The model's variance for 'a' isn't known."]
    page = Page(save(tmp_path, in_genome_order(simulate(100)), warnings=[*few, *others]))
    assert "|".join(["Warnings", few[0], " And 2 more like it.", *few[1:3], *others]) in page.text


def test_without_plotly_the_tables_are_still_written(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(embedding, "find_spec", lambda _: None)
    assert "Top loci" in Page(save(tmp_path, simulate(100))).text
    assert "pip install plotly" in caplog.text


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
        summarise_variants(ResultArrays(results))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 70_000 * 4


def test_page_is_offline_and_shows_the_results(tmp_path):
    arrays = in_genome_order(simulate())
    arrays["variant_id"][7] = "lead"
    arrays["neg_log_10_p_value"][7] = 1234.5
    arrays["beta"][7], arrays["neg_log_10_p_trait"][7] = [0.011, -0.777, 0.222], [0.1, 900, 3]
    page = Page(save(tmp_path, arrays))
    assert [page.plots(kind) for kind in ("manhattan", "qq", "region")] == [1, 4, 1]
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
    assert ([locus.row for locus in summary.peaks], summary.n_significant_peaks) == ([7, 8], 1)
    assert summary.headline.overall.genomic_lambda < 0.7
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
    assert (page.plots("manhattan"), len(page.data("masks")["panels"])) == (2, 3)
    assert page.data("genes")["id"] == list(arrays["gene"][np.argsort(-value)[:270]])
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
@pytest.mark.parametrize(("mask", "value", "n_plots"), [("", np.nan, 1), ("", 0.0, 2), ("<u>$\\x{$", np.inf, 2)])
def test_one_gene_with_any_name_and_p_value(tmp_path, mask, value, n_plots):
    arrays = with_genes(1, [mask], [""], ["<u>"])
    arrays["gene"][:] = arrays["set_gene"][:] = "<u>$\\x{$"
    arrays["gene_neg_log_10_p_value"][:] = arrays["set_neg_log_10_p_combined"][:] = value
    page = Page(save(tmp_path, arrays))
    assert (page.plots("manhattan"), page.tags["u"]) == (n_plots, 0)
    assert "|nan" not in page.text


def test_each_traits_inflation_and_hits_match_numpy(tmp_path):
    arrays = simulate(5000)
    arrays["neg_log_10_p_trait"][:, 1] *= 1.3
    arrays["neg_log_10_p_trait"][::3, 2] = np.nan
    tracks = summary_of(tmp_path, arrays).tracks[1:]
    for own, values in zip((track.overall for track in tracks), arrays["neg_log_10_p_trait"].T, strict=True):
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
    assert page.pieces.count("no ID") == 2 * 3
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
    assert {"<u>", "染色体"} <= set(page.data("axis")["names"])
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
    assert page.plots("manhattan") == 1
    assert len(page.source) < 9_000_000


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize(("value", "n_plots"), [(np.nan, 0), (0.0, 1), (np.inf, 1)])
def test_degenerate_p_values(tmp_path, value, n_plots):
    arrays = simulate(20)
    arrays["neg_log_10_p_value"][:] = arrays["set_neg_log_10_p_value"][:] = value
    arrays["beta"][:] = arrays["neg_log_10_p_trait"][:] = np.nan
    page = Page(save(tmp_path, arrays))
    assert page.plots("manhattan") == n_plots
    assert "|nan" not in page.text


def test_unfinished_results_are_refused(tmp_path):
    (tmp_path / "null_model.json").write_text(json.dumps(null_model(TRAITS)))
    with pytest.raises(StoreError, match="no finished results"):
        write_report(Location(tmp_path))
