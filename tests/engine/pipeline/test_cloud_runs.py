"""Import, append, scan and resume on Google Cloud Storage and Azure, and workers that log in for themselves."""

import logging
import os
from functools import partial
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import bcmap
from bcmap_storage.locations import locate
from tests.support.azure_storage import ACCOUNT, azurite, container  # noqa: F401
from tests.support.buckets import Proxy, bucket, proxy, s3_server  # noqa: F401
from tests.support.google_storage import PROJECT, google  # noqa: F401
from tests.support.studies import analyse, content

SMALL = {"sets": None, "kinship_model": "single", "chr": "1"}  # Every request costs an emulator milliseconds.


@pytest.fixture(scope="module")
def waves(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("waves")
    for name, part in zip(("first", "second"), np.split(np.arange(336), [201]), strict=True):
        study.source.take_samples(part).write(folder / name)
    return folder


@pytest.fixture(scope="module")
def local(waves, study_options, tmp_path_factory):
    """The folder of the analysis on disk."""
    folder = tmp_path_factory.mktemp("local")
    bcmap.import_genotypes(waves / "first.bed", store=folder / "store")
    bcmap.append(waves / "second.bed", store=folder / "store")
    analyse(folder / "out", **study_options | SMALL | {"genotypes": folder / "store"})
    return folder / "out"


@pytest.fixture(params=["google", "azure"])
def cloud(request, monkeypatch):
    """The URL of an empty bucket, requester-pays on Google, and the proxy through which it is reached."""
    if request.param == "google":
        server = request.getfixturevalue("google")
        url, upstream, server.requester_pays = server.url, server.endpoint, True
        monkeypatch.setenv("GCS_REQUESTER_PAYS_PROJECT", PROJECT)
    else:
        url, upstream = request.getfixturevalue("container"), request.getfixturevalue("azurite")
    with Proxy(upstream) as proxy:
        monkeypatch.setenv("GOOGLE_BASE_URL", proxy.endpoint)
        monkeypatch.setenv("AZURE_STORAGE_ENDPOINT", f"{proxy.endpoint}/{ACCOUNT}")
        yield url, proxy


def test_import_append_scan_and_resume(cloud, waves, study_options, local, monkeypatch, caplog):
    def cut_short_by(ending, command):
        proxy.refuse = lambda method, target: method == "PUT" and ending in unquote(target) and 500
        with pytest.raises(
            bcmap.StoreError, match=f"{ending}.*: cannot write: the server answers with HTTP status 500"
        ):
            command()
        proxy.refuse = lambda *_: None
        proxy.requests.clear()
        command()
        return [unquote(target) for method, target, _ in proxy.requests if method == "PUT"]

    url, proxy = cloud
    caplog.set_level(logging.INFO, "bcmap")
    monkeypatch.setattr("bcmap_storage.locations.buckets.failures.PAUSES", ())
    for file in (*waves.iterdir(), Path(study_options["pheno"])):
        (locate(url) / file.name).write(file.read_bytes())
    for command, wave in ((bcmap.import_genotypes, "fir*.bed"), (bcmap.append, "second.bed")):
        written = cut_short_by("/sex/", partial(command, f"{url}/{wave}", store=f"{url}/store"))
        assert any("/manifests/" in target for target in written)
        assert not any("/calls/c" in target for target in written)
    files = {"genotypes": f"{url}/store", "pheno": f"{url}/phenotypes.tsv"}
    written = cut_short_by("chi2/c.1", partial(analyse, f"{url}/out", **study_options | SMALL | files))
    assert "Resuming: " in caplog.text
    assert [target.rpartition("/")[2] for target in written if "/results.zarr/chi2/c." in target] == ["c.1"]
    assert content(f"{url}/out/variants.tsv.gz") == content(local / "variants.tsv.gz")
    xr.testing.assert_equal(bcmap.open_results(f"{url}/out").load(), bcmap.open_results(local).load())
    assert "work" not in locate(f"{url}/out").children()


def test_workers_use_their_own_profile_and_bill_the_caller(study_options, bucket, proxy, monkeypatch, tmp_path):
    """The worker starts before the caller agrees to pay, and before its profile exists."""
    theirs = {"AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "credentials"), "AWS_PROFILE": "worker"}
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        client.run(_use_profile, theirs)
        proxy.requester_pays = True
        monkeypatch.setenv("AWS_REQUEST_PAYER", "requester")
        with pytest.raises(bcmap.InputError, match=r"check AWS_PROFILE.*This was a Dask worker on"):
            bcmap.import_genotypes(study_options["genotypes"], store=f"{bucket}/store")
        (tmp_path / "credentials").write_text("[worker]\naws_access_key_id=WORKER\naws_secret_access_key=dummy\n")
        bcmap.import_genotypes(study_options["genotypes"], store=f"{bucket}/store")
    shards = [headers for method, target, headers in proxy.requests if method == "PUT" and "/calls/c" in target]
    assert shards and all("Credential=WORKER/" in headers["Authorization"] for headers in shards)
    assert bcmap.info(f"{bucket}/store", verify=True)["samples"] == 336


def _use_profile(variables):
    os.environ.update(variables)
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"):
        del os.environ[name]
