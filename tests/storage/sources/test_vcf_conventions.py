"""Masked calls, haplotype dosages and half calls, in every container that follows the rules of VCF."""

import logging

import numpy as np
import pytest
import xarray as xr
from numpy import nan
from numpy.testing import assert_allclose

from bcmap_storage.errors import InputError
from bcmap_storage.sources.base import SourceOptions
from bcmap_storage.sources.detect import open_source
from bcmap_storage.sources.memory.layouts import open_memory
from bcmap_storage.sources.vcf import conventions
from tests.support.vcf_files import HEADER, counts_of, line, opened, text_of, write, write_vcz

KINDS = {"FT": "String", "HDS": "Float", "AP1": "Float"}
DECLARED = [*HEADER, *(f'##FORMAT=<ID={key},Number=.,Type={kind},Description="">' for key, kind in KINDS.items())]


@pytest.fixture(params=["vcf", "bcf"])
def read(request, tmp_path, caplog):
    caplog.set_level(logging.INFO)

    def counts(*lines, field="auto", more=()):
        header = [*DECLARED, *more, "##contig=<ID=1>", "##contig=<ID=X>"]
        return counts_of(opened(write(tmp_path / "a", text_of(lines, header=header), request.param), field))

    return counts


def check(found, expected):
    assert_allclose(found, expected, atol=2e-4)


@pytest.mark.parametrize(("key", "value"), [("DS", "0.5"), ("HDS", "0.1,0.4"), ("GP", "0.5,0.5,0")])
def test_a_dosage_does_not_bring_back_a_masked_call(read, caplog, key, value):
    record = line(f"0/1:{value} ./.:{value} .|.:{value} ./.:.", f"GT:{key}")
    check(read(record), [[0.5, nan, nan, nan]])
    assert "2 of its 4 calls have a dosage or probabilities but no GT. Such calls count as masked" in caplog.text
    check(read(record, field=key), [[0.5, 0.5, 0.5, nan]])
    check(read(record, more=["##source=PLINKv2.00"]), [[0.5, 0.5, 0.5, nan]])
    check(read(line(f"./.:{value} ./.:{value}", f"GT:{key}")), [[0.5, 0.5]])
    assert caplog.text.count("Their dosages are used") == 3


@pytest.mark.parametrize("field", ["auto", "GT", "DS"])
def test_calls_that_fail_ft_are_missing(read, caplog, field):
    records = line("0/1:PASS:1 0/1:LowGQ;x:1 1/1:.:2 1:P:2 0/0", "GT:FT:DS"), line("0/1 0/0 0/0 0 0/0")
    check(read(*records, field=field), [[1, nan, 2, nan, 0], [1, 0, 0, 0, 0]])
    assert "2 of its 10 calls did not pass FT" in caplog.text


def test_a_large_file_is_counted_in_a_sample(read, caplog, monkeypatch):
    monkeypatch.setattr(conventions, "SAMPLED_CALLS", 64)
    check(read(*[line("0/1:PASS 0/1:low", "GT:FT")] * 200), [[1, nan]] * 200)
    assert "32 of 64 calls that were sampled did not pass FT" in caplog.text


def test_unused_fields_are_named(read, caplog):
    check(read(line("0/1:3:0.4", "GT:DP:AP1")), [[1]])
    assert "hard calls are read, as dosages in AP1 cannot be" in caplog.text
    read(line("0/1:3:0.4", "GT:DP:DS"), field="GT")
    assert "not used, for genotypes or to filter them: DP, DS." in caplog.text


def test_haplotype_dosages(read):
    records = line("0|0:0.1,0.3 0:0.4 1:0.9,. 0|1:.", "GT:HDS"), line("0.25,1 . 0 1,1", "HDS")
    check(read(*records), [[0.4, 0.8, 1.8, 1], [1.25, nan, 0, 2]])
    for bad in line("0.5,1.5", "HDS"), line("0,0,0", "HDS"), line("0,0,0,1", "HDS", alt="G,T"):
        with pytest.raises(InputError, match="sample 's0': HDS is "):
            read(bad)


def test_half_calls_are_haploid_only_in_those_who_have_little_else(read):
    rows = ["0/1 0/1 0/1", "1/. 0/1 ./1", "0/. 1/. ./0", "1/. 1/1 ./.", "0|. 0/0 .|1"]
    expected = [[1, 1, 1], [2, 1, 2], [0, nan, 0], [2, 2, nan], [0, 0, 2]]
    check(read(*(line(row, contig="X") for row in rows * 4)), expected * 4)
    assert np.isnan(read(*map(line, rows * 4))[1:5, 0]).all()
    check(read(*[line("1/.:0.9 0/1:0.9", "GT:DS", contig="X")] * 20), [[1.8, 0.9]] * 20)


def test_the_leading_phase_mark(tmp_path):
    text = text_of([line("|0|1 /0/0 |1 /./. 1/1"), line("|0|1:1 /1/1:2 /0:0 0/0:0 |1|0:1", "GT:DP")])
    check(counts_of(opened(write(tmp_path / "a", text))), [[1, 0, 2, nan, 2], [1, 2, 0, 0, 1]])


@pytest.mark.parametrize("container", ["zarr", "dataset"])
def test_arrays_follow_the_same_rules(tmp_path, caplog, container):
    gt = np.array([[[0, 1], [-1, -1], [0, 1], [0, 0], [1, -1]]] * 20, np.int8)
    hds = np.array([[[0, 0.9], [0, 1], [0, 1], [0, 0.1], [nan, nan]]] * 20, np.float32)
    ft = np.array([["PASS", ".", "low", "", "PASS"]] * 20)
    arrays = {"call_genotype": gt, "call_HDS": hds, "call_FT": ft}
    if container == "zarr":
        source = open_source([write_vcz(tmp_path / "a", contig_id=["X"], **arrays)])
    else:
        variables = {name: (("variants", "samples", "ploidy")[: one.ndim], one) for name, one in arrays.items()}
        source = open_memory(xr.Dataset(variables | {"variant_contig": ("variants", ["X"] * 20)}), SourceOptions())
    check(counts_of(source), [[0.9, nan, nan, 0.1, 2]] * 20)
    assert "20 of its 100 calls did not pass FT" in caplog.text
