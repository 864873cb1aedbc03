"""Who asks and who pays. Credentials come from files and loopback mocks, and no metadata service is asked."""

import json
import logging
import os
import pickle
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

from bcmap_storage.errors import InputError, StoreError
from bcmap_storage.locations import locate
from bcmap_storage.locations.buckets.clients import client
from tests.support.azure_storage import ACCOUNT, ACCOUNT_KEY, azurite, container, signature  # noqa: F401
from tests.support.buckets import Proxy, bucket, point_at, proxy, s3_server  # noqa: F401
from tests.support.google_storage import PASSWORD, PROJECT, google  # noqa: F401

ROLE = "arn:aws:iam::123456789012:role/analyst"


def use_every_request(root):
    (root / "large").write(bytes(9 << 20))
    assert (root / "a" / "lock").create(b"mine") and not (root / "a" / "lock").create(b"theirs")
    assert (root.children(), (root / "large").size(), (root / "a" / "lock").read()) == (
        ["a", "large"],
        9 << 20,
        b"mine",
    )
    root.delete()
    assert root.children() == []


def refusals(where):
    """The messages for a GET, a HEAD, a listing and a PUT."""
    for operation in (where.read, where.is_file, where.children, lambda: where.write(b"")):
        with pytest.raises(StoreError) as caught:
            operation()
        yield str(caught.value)


def told(caught):
    assert caught.value.__context__ is None
    return "".join(traceback.format_exception(caught.value))


def test_s3_requester_pays(bucket, proxy, monkeypatch):
    proxy.requester_pays = True
    for message in refusals(locate(bucket) / "a"):
        assert "if the bucket is requester-pays, set AWS_REQUEST_PAYER=requester" in message
    monkeypatch.setenv("AWS_REQUEST_PAYER", "requester")
    use_every_request(locate(bucket) / "folder")
    proxy.refuse = lambda *_: 403
    assert not any("requester" in message for message in refusals(locate(bucket) / "a"))


@pytest.mark.parametrize(
    "name", ["GCS_REQUESTER_PAYS_PROJECT", "CLOUDSDK_BILLING_QUOTA_PROJECT", "GOOGLE_CLOUD_QUOTA_PROJECT"]
)
def test_google_requester_pays(google, monkeypatch, name):
    google.requester_pays = True
    monkeypatch.setenv("GOOGLE_CLOUD_PROJECT", PROJECT)  # A default project is no consent to pay.
    for message in refusals(locate(google.url) / "a"):
        assert "the bucket is requester-pays" in message and "set GCS_REQUESTER_PAYS_PROJECT to" in message
    monkeypatch.setenv(name, "their-project")
    for message in refusals(locate(google.url) / "a"):
        assert "billing the project their-project needs the permission" in message
    monkeypatch.setenv(name, PROJECT)
    use_every_request(locate(google.url) / "folder")
    assert set(google.billed) == {PROJECT}


def test_a_location_that_is_sent_away_bills_the_sender(google, monkeypatch):
    monkeypatch.setenv("GCS_REQUESTER_PAYS_PROJECT", PROJECT)
    sent = pickle.dumps(locate(google.url))
    monkeypatch.delenv("GCS_REQUESTER_PAYS_PROJECT")
    (pickle.loads(sent) / "a").sibling("b").write(b"")
    assert (locate(google.url) / "b").is_file()
    assert (google.billed, pickle.loads(sent)) == ([PROJECT, None], locate(google.url))


@pytest.mark.parametrize(("scheme", "name"), [("s3", "AWS_REQUEST_PAYER"), ("gs", "GCS_REQUESTER_PAYS_PROJECT")])
def test_a_bad_payer_is_refused(monkeypatch, scheme, name):
    point_at(monkeypatch, "http://127.0.0.1:1")
    monkeypatch.setenv(name, "my project\n")
    with pytest.raises(InputError, match=f"{name} must be"):
        locate(f"{scheme}://data/a").read()


@pytest.fixture
def aws_files(bucket, proxy, monkeypatch, tmp_path):
    """Sets the config and the profile, in place of the keys in the environment."""
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_REGION"):
        monkeypatch.delenv(name)
    keys = (
        f"[{name}]\naws_access_key_id={name.upper()}\naws_secret_access_key=hunter2\n" for name in ("default", "lab")
    )
    (tmp_path / "credentials").write_text("".join(keys))
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))

    def configure(profile, text):
        (tmp_path / "config").write_text(text)
        monkeypatch.setenv("AWS_PROFILE", profile)

    return configure


def signer(bucket, proxy):
    """The key and the region of a new request."""
    locate(bucket).children()
    key, _, region, *_ = proxy.requests[-1][2]["Authorization"].split("Credential=")[1].split("/")
    return key, region


def test_aws_profiles_and_variables_rank_as_in_the_aws_tools(bucket, proxy, aws_files, monkeypatch):
    assert signer(bucket, proxy) == ("DEFAULT", "us-east-1")
    aws_files("lab", "[profile lab]\nregion=eu-west-2\nendpoint_url=http://127.0.0.1:1\n")
    assert signer(bucket, proxy) == ("LAB", "eu-west-2")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "GIVEN")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy")
    assert signer(bucket, proxy) == ("GIVEN", "eu-west-2")
    monkeypatch.setenv("AWS_REGION", "eu-north-1")
    assert signer(bucket, proxy) == ("GIVEN", "eu-north-1")


@pytest.mark.parametrize("form", ["endpoint_url={}", "services=ours\n[services ours]\ns3=\n  endpoint_url={}"])
def test_a_profile_names_its_endpoint(bucket, proxy, aws_files, monkeypatch, form):
    aws_files("lab", f"[profile lab]\n{form.format(proxy.endpoint)}\n")
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    assert client("s3", bucket.removeprefix("s3://")).config["endpoint"] == proxy.endpoint
    assert signer(bucket, proxy)[0] == "LAB"


def test_a_profile_assumes_a_role(bucket, proxy, aws_files, monkeypatch):
    from moto.server import create_backend_app
    from werkzeug.serving import make_server

    aws_files("role", f"[profile role]\nrole_arn={ROLE}\nsource_profile=lab\nregion=us-east-1\n")
    sts = make_server("127.0.0.1", 0, create_backend_app("sts"))
    monkeypatch.setenv("AWS_ENDPOINT_URL_STS", f"http://127.0.0.1:{sts.server_port}")
    with sts, ThreadPoolExecutor(1) as pool:
        sts.timeout = 30
        pool.submit(sts.handle_request)
        assert signer(bucket, proxy)[0].startswith("ASIA")
    assert proxy.requests[-1][2]["x-amz-security-token"]


def test_expiring_aws_keys_are_renewed(bucket, proxy, aws_files, tmp_path, monkeypatch):
    def issue(key):
        expiry = (datetime.now(UTC) + timedelta(minutes=9)).isoformat()
        keys = {"Version": 1, "AccessKeyId": key, "SecretAccessKey": "dummy", "SessionToken": "t", "Expiration": expiry}
        (tmp_path / "keys").write_text(json.dumps(keys))

    from bcmap_storage.locations.buckets import access

    assert timedelta(minutes=10) > access._AWS_KEYS_LAST  # All that botocore promises.
    monkeypatch.setattr(access, "_AWS_KEYS_LAST", timedelta(0))
    aws_files("vault", f"[profile vault]\ncredential_process=cat {tmp_path / 'keys'}\n")
    for key in ("FIRST", "SECOND"):
        issue(key)
        assert signer(bucket, proxy)[0] == key


@pytest.mark.parametrize(
    ("profile", "config", "kind"),
    [
        ("absent", "", "ProfileNotFound"),
        ("lab", "hunter2", "ConfigParseError"),
        ("vault", "[profile vault]\ncredential_process=sh -c 'echo hunter2 >&2; exit 1'", "CredentialRetrievalError"),
        ("empty", "[profile empty]\nregion=us-east-1", "ValueError"),
    ],
)
def test_a_profile_that_gives_no_keys_is_an_error(bucket, proxy, aws_files, profile, config, kind):
    aws_files(profile, config)
    with pytest.raises(InputError, match=rf"{bucket}: cannot get credentials \({kind}\); check AWS_PROFILE") as caught:
        locate(bucket).children()
    assert "hunter2" not in told(caught)
    assert not proxy.requests


@pytest.fixture(params=["user", "federated"])
def google_login(request, google, monkeypatch, tmp_path):
    """Writes gcloud's application default credentials, with a password."""
    monkeypatch.delenv("GOOGLE_APPLICATION_CREDENTIALS")
    monkeypatch.setenv("CLOUDSDK_CONFIG", str(tmp_path))
    monkeypatch.setenv("PATH", os.devnull)  # So that no real gcloud is asked for its project.
    monkeypatch.setattr("google.oauth2.credentials._GOOGLE_OAUTH2_TOKEN_ENDPOINT", f"{google.endpoint}/token")

    def log_in(password):
        (tmp_path / "password").write_text(password)
        user = {"type": "authorized_user", "client_id": "dummy", "client_secret": "dummy", "refresh_token": password}
        federated = {
            "type": "external_account",
            "audience": "//iam.googleapis.com/locations/global/workforcePools/lab/providers/sso",
            "subject_token_type": "urn:ietf:params:oauth:token-type:jwt",
            "token_url": f"{google.endpoint}/token",
            "credential_source": {"file": str(tmp_path / "password")},
        }
        text = json.dumps(user if request.param == "user" else federated)
        (tmp_path / "application_default_credentials.json").write_text(text)

    return log_in


def test_google_logins_are_used_and_renewed(google, google_login, monkeypatch):
    monkeypatch.setattr("bcmap_storage.locations.buckets.failures.PAUSES", (0,))
    google_login(PASSWORD)
    google.token_seconds, where = 0, locate(google.url) / "a"
    where.write(b"data")
    google.tokens.clear()
    assert where.read() == b"data"
    google.issuing = False
    with pytest.raises(StoreError, match="a: cannot read: the credentials could not be renewed") as caught:
        where.read()
    assert PASSWORD not in told(caught)
    google.issuing, google.token_seconds = True, 3600
    google.tokens.clear()
    assert [where.read() for _ in range(3)] == [b"data"] * 3
    assert len(google.tokens) == 1


def test_a_revoked_google_login_says_how_to_log_in(google, google_login):
    google_login(password := "hunter" + "2")
    with pytest.raises(InputError, match="gcloud auth application-default login") as caught:
        locate(google.url).children()
    assert password not in told(caught)


def test_a_public_google_bucket_is_read_without_credentials(google, monkeypatch):
    (where := locate(google.url) / "a").write(b"data")
    monkeypatch.delenv("GOOGLE_APPLICATION_CREDENTIALS")
    assert all("access is denied" in message for message in refusals(where))
    google.public = True
    assert where.read() == b"data"
    with pytest.raises(StoreError, match="cannot write: access is denied"):
        where.write(b"")


def test_an_object_that_google_unpacks_on_the_way_is_explained(google):
    (where := locate(google.url) / "traits.tsv").write(b"data")
    google.objects["traits.tsv"].headers["x-goog-stored-content-encoding"] = "gzip"
    for operation in (where.read, where.size):
        with pytest.raises(StoreError, match="upload it without gzip content encoding"):
            operation()


@pytest.fixture
def azure_variables(container, monkeypatch):
    """Sets these in place of obstore's own."""
    for name in ("ACCOUNT_NAME", "ACCOUNT_KEY", "ENDPOINT"):
        monkeypatch.delenv(f"AZURE_STORAGE_{name}")

    def set_all(**variables):
        for name, value in variables.items():
            monkeypatch.setenv(f"AZURE_STORAGE_{name}", value)

    return set_all


@pytest.mark.parametrize("form", ["key", "signature", "string with key", "string with signature"])
def test_the_variables_of_az_are_read(container, azurite, azure_variables, form):
    endpoint, shared = f"{azurite}/{ACCOUNT}", signature(container)
    string = f"DefaultEndpointsProtocol=http;AccountName={ACCOUNT};BlobEndpoint={endpoint}/;"
    forms = {
        "key": {"ACCOUNT": ACCOUNT, "KEY": ACCOUNT_KEY, "ENDPOINT": endpoint},
        "signature": {"ACCOUNT": ACCOUNT, "SAS_TOKEN": shared, "ENDPOINT": endpoint},
        "string with key": {"CONNECTION_STRING": f"{string}AccountKey={ACCOUNT_KEY}"},
        "string with signature": {"CONNECTION_STRING": f"BlobEndpoint={endpoint};SharedAccessSignature={shared}"},
    }
    azure_variables(**forms[form])
    use_every_request(locate(container) / "folder")


def test_another_accounts_connection_string_is_left_alone(container, monkeypatch):
    monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", "AccountName=other;AccountKey=AAAA")
    assert locate(container).children() == []


def test_an_absent_container_is_named(container):
    with pytest.raises(StoreError, match="the container does not exist"):
        locate(f"{container}-absent").children()


def test_azure_refusals_are_explained_without_the_signature(container, azurite, azure_variables):
    azure_variables(ACCOUNT=ACCOUNT, SAS_TOKEN=signature(container, "rl"), ENDPOINT=f"{azurite}/{ACCOUNT}")
    with pytest.raises(StoreError, match="cannot write: access is denied") as caught:
        (locate(container) / "a").write(b"")
    assert "sig=" not in told(caught)


def test_the_login_of_az_is_used(monkeypatch, tmp_path, capsys):
    """Azurite takes tokens only over TLS, so this looks at the request."""
    token = json.dumps({"accessToken": "dummy-token", "expires_on": int(time.time()) + 3600})
    (program := tmp_path / "az").write_text("#!/bin/sh\necho 'Please run az login' >&2; exit 1\n")
    program.chmod(0o755)
    monkeypatch.setattr(logging.getLogger("azure"), "propagate", False)  # To pytest's handlers, which users lack.
    with Proxy(upstream=None) as proxy:
        proxy.refuse = lambda *_: 403
        point_at(monkeypatch, proxy.endpoint)
        settings = {"STORAGE_ACCOUNT": ACCOUNT, "STORAGE_ENDPOINT": proxy.endpoint}
        for name, value in (settings | {"TOKEN_CREDENTIALS": "AzureCliCredential"}).items():
            monkeypatch.setenv(f"AZURE_{name}", value)
        monkeypatch.setenv("PATH", str(tmp_path))
        with pytest.raises(InputError, match=r"az://data: cannot get credentials .*run `az login`"):
            locate("az://data").children()
        program.write_text(f"#!/bin/sh\necho '{token}'\n")
        with pytest.raises(StoreError, match="access is denied"):
            locate("az://data").children()
    assert [headers["Authorization"] for _, _, headers in proxy.requests] == ["Bearer dummy-token"]
    assert capsys.readouterr().err == ""
