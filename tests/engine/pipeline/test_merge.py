"""One fit, many scans, and their merge."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields

import numpy as np
import pytest
import xarray as xr

import bcmap
from tests.support.folders import snapshot
from tests.support.studies import content

ONE = bcmap.Resources(threads=1)


def model_of(options, **changes):
    names = {field.name for field in fields(bcmap.Model)}
    return bcmap.Model(**{name: value for name, value in options.items() if name in names} | changes)


@pytest.fixture(scope="module", params=[False, True], ids=["joint", "each"])
def whole(request, study_options, tmp_path_factory):
    """A fit, and beside it one scan of everything."""
    root = tmp_path_factory.mktemp("merge")
    bcmap.fit(model_of(study_options, each=request.param), out=root / "fit", resources=ONE)
    bcmap.scan(root / "whole", fit=root / "fit", tests=bcmap.Tests(sets=study_options["sets"]), resources=ONE)
    return root


def part(root, name, genotypes=(), stream=False, **tests):
    bcmap.scan(
        root / name, fit=root / "fit", genotypes=genotypes, stream=stream, tests=bcmap.Tests(**tests), resources=ONE
    )
    return root / name


def assert_same_results(found, expected, tables):
    xr.testing.assert_allclose(bcmap.open_results(found).load(), bcmap.open_results(expected).load(), rtol=1e-6)
    for name in tables:
        if (expected / name).exists():
            assert content(found / name) == content(expected / name), name


def test_jobs_on_files_and_regions_at_once_merge_into_the_single_scan(whole, study, study_options, tmp_path):
    before, contigs, sets = snapshot(whole / "fit"), study.source.table.contig, study_options["sets"]
    files = {name: study.source.take_variants(contigs == name).write(tmp_path / name) for name in ("2", "X")}
    jobs = [
        {"name": "x", "genotypes": files["X"]},
        {"name": "1 and 3", "chr": "1,3"},
        {"name": "2", "genotypes": files["2"], "stream": True},
    ]
    with ThreadPoolExecutor(3) as pool:
        parts = list(pool.map(lambda job: part(whole, **job, sets=sets), jobs))
    assert snapshot(whole / "fit") == before
    bcmap.merge(parts, out=tmp_path / "all", resources=ONE)
    tables = "variants.tsv.gz", "sets.tsv", "genes.tsv", "gene_variants.tsv", "hits.tsv", "traits.tsv", "gene_hits.tsv"
    assert_same_results(tmp_path / "all", whole / "whole", tables)
    assert "absent" not in (tmp_path / "all" / "report.html").read_text()
    for out in (tmp_path / "all", whole / "whole"):
        written = bcmap.export(out, format="regenie", to=tmp_path / f"export-{out.name}")
        files[out.name] = [content(name) for name in written]
    assert files["all"] == files["whole"]


def test_interleaved_parts_are_put_in_order_and_need_neither_fit_nor_stores(whole, study, tmp_path):
    (tmp_path / "odd").write_text("\n".join(study.source.table.id[1::2]))
    parts = part(whole, "odd", extract=tmp_path / "odd"), part(whole, "even", exclude=tmp_path / "odd")
    moved = [shutil.move(one, tmp_path / f"moved-{one.name}") for one in parts]
    (whole / "fit").rename(whole / "away")
    try:
        found = bcmap.merge(moved, out=tmp_path / "all", resources=ONE)
    finally:
        (whole / "away").rename(whole / "fit")
    expected = bcmap.open_results(whole / "whole")
    assert list(found["variant_id"].values) == list(study.source.table.id)
    np.testing.assert_allclose(found["neg_log_10_p_trait"], expected["neg_log_10_p_trait"], rtol=1e-6)


def test_what_cannot_be_merged_is_refused_and_what_is_absent_is_named(whole, study, study_options, cli, tmp_path):
    position, sets = study.source.table.position, study_options["sets"]
    first, rest = f"1:1-{position[250]}", f"1:{position[251]}-999999999"
    start = part(whole, "start", region=first, sets=sets)
    unfinished = shutil.copytree(part(whole, "three", chr="3"), tmp_path / "unfinished")
    (unfinished / "results.zarr" / "zarr.json").unlink()
    other = shutil.copytree(whole / "three", tmp_path / "other")
    record = json.loads((other / "analysis.json").read_text())
    record["fit"]["fingerprint"] = "another"
    (other / "analysis.json").write_text(json.dumps(record))
    refused = {
        "overlap: both have the variant": start,
        "its scan is unfinished": unfinished,
        "different fits": other,
        "--min-mac is 5": part(whole, "stricter", chr="3", min_mac=20),
        "some of the variants of 'crossing'": part(whole, "rest", region=rest, sets=sets),
        "no finished scan": whole / "fit",
    }
    for message, second in refused.items():
        outcome = cli("merge", start, second, "--out", tmp_path / "all")
        assert (outcome.status, message in " ".join(outcome.err.split())) == (1, True), outcome.err
        assert not (tmp_path / "all").exists()
    outcome = cli("merge", start, whole / "three", "--out", tmp_path / "all")
    assert outcome.status == 0
    for text in (outcome.err, (tmp_path / "all" / "report.html").read_text().replace("&#x27;", "'")):
        assert "absent from the parts: '2', 'X'" in " ".join(text.split())


def test_a_part_resumes_without_fit_named_and_notices_another_fit(study_options, tmp_path):
    bcmap.fit(model_of(study_options, kinship_model="sparse"), out=tmp_path / "fit", resources=ONE)
    expected = content(part(tmp_path, "two", chr="2") / "variants.tsv.gz")
    (tmp_path / "two" / "results.zarr" / "zarr.json").unlink()
    bcmap.scan(tmp_path / "two", resources=ONE)
    assert content(tmp_path / "two" / "variants.tsv.gz") == expected
    bcmap.merge([tmp_path / "two"], out=tmp_path / "fit", resources=ONE)
    assert content(tmp_path / "fit" / "variants.tsv.gz") == expected
    assert (tmp_path / "fit" / "null_model.zarr").is_dir()
    other = model_of(study_options, kinship_model="sparse", covariates=())
    bcmap.fit(other, out=tmp_path / "fit", resources=ONE, overwrite=True)
    with pytest.raises(bcmap.InputError, match="no longer holds the null model"):
        bcmap.scan(tmp_path / "two", resources=ONE)
    with pytest.raises(bcmap.InputError, match="holds another analysis"):
        part(tmp_path, "two", chr="2")
