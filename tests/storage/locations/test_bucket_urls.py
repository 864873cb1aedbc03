"""URLs and settings. No test here sends a request."""

import pickle
from pathlib import Path

import pytest

from bcmap_storage.errors import InputError
from bcmap_storage.locations import locate
from bcmap_storage.locations.buckets.clients import client
from bcmap_storage.locations.urls import without_credentials
from tests.support.buckets import point_at

UNUSED = "http://127.0.0.1:1"


@pytest.fixture(autouse=True)
def _own_settings(monkeypatch):
    point_at(monkeypatch, UNUSED)


@pytest.mark.parametrize("scheme", ["s3", "gs", "az"])
def test_urls_join_like_paths(scheme):
    root = f"{scheme}://data"
    where = locate(f"{root}//a/b.bed/")
    assert (str(where), where.name, where.is_remote) == (f"{root}/a/b.bed", "b.bed", True)
    assert where == locate(root) / "a" / "b.bed" == locate(Path(f"{root}/a/b.bed")) == where.absolute()
    assert [str(where.sibling(name)) for name in ("b.bim", "")] == [f"{root}/a/b.bim", f"{root}/a"]
    assert str(locate(f"{root}/a").sibling("")) == root
    assert pickle.loads(pickle.dumps(where)) == where


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("s3://me:hunter2@data/a", "user name, password"),
        ("s3://me:hunter2/more@data/a", "user name, password"),
        ("gs://hunter2@data", "user name, password"),
        ("az://data/a?sv=1&sig=hunter2", "query"),
        ("https://me:hunter2@host/a", "https:// URLs are not supported"),
        ("me:hunter2@s3://data", "This kind of URL is not supported"),
        ("s3:///hunter2", "no valid bucket name"),
        ("s3://data/../hunter2", "cannot hold '..'"),
    ],
)
def test_bad_urls_are_refused_without_being_repeated(url, cause):
    with pytest.raises(InputError, match=cause) as caught:
        locate(url)
    assert "hunter2" not in str(caught.value)


def test_only_urls_with_credentials_are_hidden_in_text():
    harmless = "Is s3://data/a@b:c at tcp://127.0.0.1:8786 or /a/b?"
    assert without_credentials(harmless) == harmless
    text = "['s3://me:a/b@data/c', 'az://data/a?sig=b', 'gs:/me@data'] and https://host/a?b=c too"
    assert without_credentials(text) == "['s3://<hidden>', 'az://<hidden>', 'gs:/<hidden>'] and https://<hidden> too"


@pytest.mark.parametrize(
    ("scheme", "name", "value", "cause"),
    [
        ("s3", "AWS_ENDPOINT_URL", "http://me:hunter2@127.0.0.1:1", "AWS_ENDPOINT_URL must be"),
        ("s3", "AWS_ENDPOINT_URL", "127.0.0.1:1", "AWS_ENDPOINT_URL must be"),
        ("s3", "AWS_SESSION_TOKEN", "hunter2\n", "AWS_SESSION_TOKEN holds a space, a line break"),
        ("s3", "BCMAP_BUCKET_TIMEOUT", "soon", "positive number of seconds"),
        ("gs", "GOOGLE_SERVICE_ACCOUNT_KEY", '"hunter2"', "variables are incomplete or invalid"),
        ("az", "AZURE_STORAGE_ACCOUNT_KEY", "hunter2", "AZURE_STORAGE_ACCOUNT_NAME is needed"),
    ],
)
def test_bad_settings_are_named_without_their_values(monkeypatch, scheme, name, value, cause):
    monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match=cause) as caught:
        client(scheme, "data")
    assert "hunter2" not in str(caught.value)
    assert caught.value.__context__ is None


def test_each_scheme_gets_its_service_and_endpoint(monkeypatch):
    settings = {"GOOGLE_BASE_URL": UNUSED, "GOOGLE_SKIP_SIGNATURE": "true", "AZURE_STORAGE_ENDPOINT": UNUSED}
    for name, value in (settings | {"AZURE_STORAGE_ACCOUNT_NAME": "me", "AZURE_SKIP_SIGNATURE": "true"}).items():
        monkeypatch.setenv(name, value)
    for scheme, service in {"s3": "S3Store", "gs": "GCSStore", "az": "AzureStore"}.items():
        made = client(scheme, "data")
        assert (type(made).__name__, made.client_options["allow_http"]) == (service, "true")
        assert client(scheme, "data") is made


def test_with_no_keys_and_no_metadata_service_requests_are_unsigned(monkeypatch):
    assert "skip_signature" not in client("s3", "data").config
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    assert client("s3", "data").config["skip_signature"] == "true"
