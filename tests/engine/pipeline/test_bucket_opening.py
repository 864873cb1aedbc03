"""Opening a store and a fit in a bucket takes few rounds of requests, however many objects they have."""

import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import bcmap
from bcmap.pipeline import planning
from bcmap.results.folder import OutputFolder
from bcmap.runtime.executor import Executor
from bcmap.scoring.saved import load_model
from bcmap.scoring.scorer import Scorer
from bcmap_storage.locations import locate
from bcmap_storage.store.reader import Store
from bcmap_storage.zarr_io import arrays
from tests.storage.store.test_append import add, source_of
from tests.support.buckets import bucket, s3_server  # noqa: F401
from tests.support.rounds import counted_rounds
from tests.support.studies import random_counts


def upload(folder, root, wanted=lambda path: True):
    for path in folder.rglob("*"):
        if path.is_file() and wanted(path):
            (root / path.relative_to(folder).as_posix()).write(path.read_bytes())
    return root


def test_a_released_store_and_fit(bucket, tmp_path, monkeypatch):
    with zipfile.ZipFile(Path(__file__).parents[2] / "fixtures" / "c16a51b.zip") as archive:
        archive.extractall(tmp_path)
    store = upload(tmp_path / "store", locate(bucket) / "store", lambda path: "derived" not in path.parts)
    out = upload(tmp_path / "finished", locate(bucket) / "out", lambda path: "results.zarr" not in path.parts)
    requests = []
    rounds = counted_rounds(monkeypatch, lambda *request: requests.append(request))
    OutputFolder(out).require("fit")
    scorer = Scorer(load_model(out), Store.open(store))
    assert scorer.n > 100
    assert len(requests) > 80
    assert 6 <= rounds.count <= 13  # 20 would be a second at 50 ms.
    folder = OutputFolder(out)
    with folder.logged():
        record, before = folder.record(), rounds.count
        folder.record()["fit"].clear()
        assert (folder.record(), rounds.count) == (record, before)
        folder.begin("scan", "another", {}, overwrite=True)
        assert folder.record() == OutputFolder(out).record() != record


def test_the_scan_command_up_to_its_first_task(study, study_options, bucket, tmp_path, monkeypatch):
    """With the lock, the checks of the folder, its record and its log."""
    store = study.source.take_variants(study.source.table.contig != "X").stored(f"{bucket}/store")
    model = bcmap.Model(genotypes=str(store.root), pheno=study_options["pheno"], traits=study.traits[2:])
    bcmap.fit(replace(model, kinship_model="sparse"), out=tmp_path)
    out, rounds = upload(tmp_path, locate(bucket) / "out"), counted_rounds(monkeypatch)

    def first_task(*_):
        raise InterruptedError(rounds.count)

    monkeypatch.setattr(Executor, "map", lambda _, label, *more: [] if label.startswith("Checking") else first_task())
    with pytest.raises(InterruptedError) as reached:
        bcmap.scan(str(out))
    assert 15 < reached.value.args[0] <= 36


@pytest.mark.parametrize("each", [False, True])
def test_no_step_waits_for_one_chunk_after_another(study, study_options, bucket, tmp_path, monkeypatch, each):
    files = {name: study_options[name] for name in ("genotypes", "pheno")}
    bcmap.fit(bcmap.Model(**files, traits=study.traits, each=each, kinship_model="sparse"), out=tmp_path)
    rounds, counts = counted_rounds(monkeypatch), []
    for size in (512, 32):
        monkeypatch.setattr(planning, "part_variants", lambda *_, size=size: size)
        before = rounds.count
        assert bcmap.scan(f"{bucket}/{size}", fit=tmp_path).sizes["variant"] == 1500
        counts.append(rounds.count - before)
    assert 0 < counts[1] - counts[0] < 47 - 3  # Less than one round for each further chunk.


def test_a_store_of_many_waves(bucket, tmp_path, monkeypatch):
    whole, rows = source_of(random_counts(60, 50)), np.arange(60)
    first, *later = (whole.take_samples(members) for members in np.split(np.arange(50), 5))
    store = first.take_variants(rows < 56).stored(tmp_path)
    for number, wave in enumerate(later):
        add(store, wave.take_variants(rows < 57 + number), new_variants="missing")
    root, rounds = upload(tmp_path, locate(bucket)), counted_rounds(monkeypatch)
    store = Store.open(root)
    assert (len(store.variants), len(store.samples()), len(store.allele_counts().arrays)) == (60, 50, 5)
    assert len(store.view(np.arange(50)).columns) == 2
    assert 6 <= rounds.count <= 10


@pytest.mark.parametrize(("released", "expected"), [(False, 2), (True, 3)])
def test_a_model_with_many_arrays_and_chunks(bucket, tmp_path, monkeypatch, released, expected):
    monkeypatch.setattr(arrays, "_TEXT_CHUNK", 2)
    saved = {f"a{i}": np.arange(i, dtype=float) for i in range(22)} | {"id": np.array([*"abcdefghij"], object)}
    arrays.save_arrays(locate(tmp_path), saved, {"n": 1})
    if released:
        arrays.write_group(locate(tmp_path), arrays.group_attributes(locate(tmp_path)))
    root, rounds = upload(tmp_path, locate(bucket)), counted_rounds(monkeypatch)
    np.testing.assert_equal(arrays.load_arrays(root), (saved, {"n": 1}))
    assert rounds.count == expected
    assert arrays.Array.open(root / "id").take(np.array([0, 3, 9])).tolist() == [*"adj"]
    assert rounds.count == expected + 2
