"""The report in headless Chromium, used as a reader would use it."""

import numpy as np
import pytest

from bcmap.report import write_report
from tests.support import browser as chromium
from tests.support.reports import clump, in_genome_order, locus_at, save, save_each, simulate, text
from tests.support.synthetic_results import gene_arrays

pytestmark = pytest.mark.skipif(not chromium.programs(), reason="needs chromium and chromedriver on the PATH")

MANHATTAN, REGION, HEAT_MAP = "#track-plot", "#regional-plot", "[data-plot=heatmap]"
LEADS = 100, 400, 700


@pytest.fixture(scope="module")
def session():
    with chromium.browser() as one:
        yield one


@pytest.fixture
def browser(session):
    yield session
    assert session.complaints() == []


def study(traits=("asthma", "eczema", "log_IgE")):
    """Each of three loci is of one trait. Their p-values are in another order as text, and one is below 1e-308."""
    arrays = in_genome_order(simulate(900, traits, contigs=3, peak=0, n_sets=0))
    arrays["variant_id"] = text(f"rs{row}" for row in range(900))
    arrays["neg_log_10_p_value"][list(LEADS)] = 30, 400, 9
    arrays["neg_log_10_p_trait"][LEADS, range(3)] = 31, 401, 10
    arrays["beta"][LEADS, range(3)] = 0.5, -0.75, 0.25
    return arrays


def show(browser, folder, tmp_path):
    write_report(folder)
    browser.open(tmp_path / "report.html")


def trace(browser, plot, name):
    return next(one for one in browser.traces(plot) if one.get("name") == name)


def point_at(browser, plot, name, index=0, **options):
    one = trace(browser, plot, name)
    return browser.point_at(plot, one["x"][index], one["y"][index], **options)


def test_a_reader_points_clicks_searches_and_sorts(browser, tmp_path):
    arrays = study()
    loci = [locus_at(arrays, row, gene=gene) for row, gene in [(400, "IL33"), (100, "FLG"), (700, "TSLP")]]
    genes = gene_arrays(60, list(arrays["trait"]), ["lof"], ["0.01"])
    show(browser, clump(save(tmp_path, arrays | genes), loci), tmp_path)
    assert browser.texts("[data-source=genes] text") == []
    browser.click("nav [href='#top-genes']")
    browser.wait_for("[data-source=genes] text")
    browser.print()
    assert len(browser.texts(".plot.js-plotly-plot")) == len(browser.texts(".plot")) == 8
    assert browser.texts("#region h3") == ["Locus 1 · rs400 · IL33"]

    tooltip = point_at(browser, MANHATTAN, "leads", 1, click=True)
    assert all(words in tooltip for words in ("rs100", f"{loci[1].position:,}", "p = 1.0×10⁻³⁰"))
    assert browser.texts("#region h3") == ["Locus 2 · rs100 · FLG"]
    assert browser.texts("#region .effect .name")[0] == "asthma"
    assert "FLG→" in browser.texts(f"{REGION} text")
    window = loci[1].window
    strong = window.rows[(window.r2 >= 0.8) & (window.rows != 100)]
    assert len(strong)
    np.testing.assert_allclose(trace(browser, REGION, "0.8–1")["x"], arrays["base_pair_location"][strong] / 1e6)
    browser.click("#regional-tests button:nth-child(2)")
    assert trace(browser, REGION, "lead")["y"] == [31]

    browser.click(".chooser [data-track='3']")
    assert browser.texts(".chooser [aria-pressed=true]") == ["log_IgE"] * 2
    assert "effect 0.25 " in point_at(browser, MANHATTAN, "leads")
    assert browser.traces(".overview [data-plot=qq]")[-1]["y"][0] == 10

    assert browser.search("tsl", enter=True) == ["TSLP"]
    assert browser.texts("#region h3") == ["Locus 3 · rs700 · TSLP"]
    assert browser.search(f"chr{loci[0].chromosome}:{arrays['base_pair_location'][401]}", enter=True)[0] == "rs401"
    assert trace(browser, REGION, "found")["x"] == [arrays["base_pair_location"][401] / 1e6]
    assert browser.search("rs5", enter=True)[0] == "rs5"
    assert "rs5" in browser.texts(f"{MANHATTAN} .annotation")
    assert browser.search("gene58", enter=True) == ["GENE58", "GENE58.lof.0.01"]
    assert "GENE58" in browser.texts("[data-source=genes] .annotation")
    assert browser.search("zzz") == []

    for column, wanted in [(3, "213"), (7, "123"), (7, "321"), (4, "213")]:  # Position, p both ways, and gene.
        browser.click(f"#top-loci th:nth-child({column})")
        assert "".join(browser.texts("#top-loci .rank")) == wanted
    browser.click("#top-loci tbody tr td:nth-child(3)")
    assert browser.texts("#region h3") == ["Locus 2 · rs100 · FLG"]


def test_each_leads_from_loci_by_traits_to_a_traits_plots(browser, tmp_path):
    arrays = study([f"trait{a}" for a in range(12)])
    loci = [locus_at(arrays, LEADS[a], a, f"GENE{a}") for a in (1, 0, 2)]
    show(browser, clump(save_each(tmp_path, arrays, 5), loci), tmp_path)
    assert np.diag(browser.traces(HEAT_MAP)[0]["z"]).tolist() == [-20, 20, 10]
    tooltip = browser.point_at(HEAT_MAP, 2, 2, click=True)
    assert all(words in tooltip for words in ("trait2", "GENE2", "1.0×10⁻¹⁰", "effect 0.25"))
    assert browser.texts("#region h3") == ["Locus 3 · rs700 · GENE2"]
    assert browser.texts("#regional-tests [aria-pressed=true]") == ["trait2"]

    browser.click("#traits tbody tr:nth-child(2)")
    assert "rs100" in point_at(browser, MANHATTAN, "leads")
    browser.click(".chooser option[value='2']")
    assert "rs700" in point_at(browser, MANHATTAN, "leads")
    assert browser.search("trait1", enter=True) == ["trait1", "trait10", "trait11"]
    assert "1.0×10⁻⁴⁰¹" in point_at(browser, MANHATTAN, "leads")

    for wanted in (["trait1", "trait0", "trait2"], ["trait2", "trait0", "trait1"]):  # Those without a hit stay last.
        browser.click("#traits th:nth-child(8)")
        assert browser.texts("#traits tbody button")[:3] == wanted


@pytest.mark.parametrize("each", [False, True])
def test_users_text_stays_text(browser, tmp_path, each):
    traits = ["</script><u>", "<a href='x'>a</a>", "<!--<script>&amp;"]
    variant, gene, contigs = "<img src=x onerror=alert(1)>%{x}<br>", "<b>$x$</b>", ["<sup>1</sup>", "&lt;", "染色体"]
    arrays = study(traits)
    arrays["chromosome"] = text(contigs)[arrays["chromosome"].astype(int) - 1]
    arrays["variant_id"][100], arrays["effect_allele"][100] = variant, "<DEL>"
    loci = [locus_at(arrays, 100, 0 if each else None, gene)]
    if each:
        folder = save_each(tmp_path, arrays)
    else:
        genes = gene_arrays(1, traits, ["<i>mask</i>"], ["<s>"])
        genes["gene"][:] = genes["set_gene"][:] = gene
        genes["gene_neg_log_10_p_value"][:] = 9
        folder = save(tmp_path, arrays | genes, warnings=traits)
    show(browser, clump(folder, loci), tmp_path)
    browser.run("dispatchEvent(new Event('beforeprint'))")

    assert browser.search(traits[0], enter=True) == [traits[0]]
    assert {*contigs, f"1 {gene}"} <= set(browser.texts(f"{MANHATTAN} text"))
    assert point_at(browser, MANHATTAN, "leads").startswith(f"{variant}{contigs[0]}:")
    assert "<DEL>" in point_at(browser, REGION, "lead")
    assert {variant, f"{gene}→", f"Chromosome {contigs[0]} (Mb)"} <= set(browser.texts(f"{REGION} text"))
    assert set(traits) <= set(browser.texts("#regional-tests button"))
    assert browser.search("<img") == [variant]
    if each:
        assert {*traits, f"1 {gene}"} <= set(browser.texts(f"{HEAT_MAP} text"))
        assert browser.point_at(HEAT_MAP, 0, 0).startswith(traits[0])
    else:
        assert gene in browser.texts("[data-source=genes] text")
        assert {"<i>mask</i>: 1 set", "MAF ≤ <s>"} <= set(browser.texts("[data-source=masks] text"))
    assert browser.texts("u, s, img, svg text a") == []


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_single_variant_and_untested_traits(browser, tmp_path, value):
    arrays = simulate(1, n_sets=0)
    arrays["neg_log_10_p_value"][:], arrays["neg_log_10_p_trait"][:] = value, np.nan
    show(browser, save(tmp_path, arrays), tmp_path)
    assert browser.search("rs0", enter=True) == ["rs0"] * int(value > 0)
    assert browser.search("eczema", enter=True) == ["eczema"] * int(value > 0)


def test_errors_and_requests_would_be_noticed(session, tmp_path):
    (tmp_path / "report.html").write_text('<body aria-busy="false"><img src="absent.png"><script>unknown()</script>')
    session.open(tmp_path / "report.html")
    found = session.complaints()
    assert (tmp_path / "absent.png").as_uri() in found
    assert any("unknown is not defined" in message for message in found)
