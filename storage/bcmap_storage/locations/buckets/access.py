"""Who asks and who pays, from the variables and files of each cloud's own tools.

obstore reads keys from the environment, and asks a cloud machine's metadata service. All other credentials come through
its providers from the clouds' libraries, which are slow to import and so are loaded only then.
"""

import json
import logging
import os
import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from typing import Any

from bcmap_storage.errors import InputError

Variables = Mapping[str, str]
Provider = Callable[[], Any]

PAYER_VARIABLES = {
    "s3": ("AWS_REQUEST_PAYER",),
    "gs": ("GCS_REQUESTER_PAYS_PROJECT", "CLOUDSDK_BILLING_QUOTA_PROJECT", "GOOGLE_CLOUD_QUOTA_PROJECT"),
    "az": (),
}
_TRUE, _FALSE = ("true", "1", "yes", "y", "on"), ("false", "0", "no", "n", "off")
_AWS_KEYS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")
_AWS_ROLES = ("AWS_WEB_IDENTITY_", "AWS_CONTAINER_CREDENTIALS_")
_AWS_FILES = {"AWS_CONFIG_FILE": "~/.aws/config", "AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials"}
# botocore hands out keys with as little as ten minutes left, and obstore asks again five minutes before this is over.
_AWS_KEYS_LAST = timedelta(minutes=6)
_GOOGLE_KEYS = ("GOOGLE_SERVICE_ACCOUNT", "GOOGLE_BEARER_TOKEN")
_GOOGLE_SCOPES = ["https://www.googleapis.com/auth/cloud-platform"]
_SILENCE = logging.NullHandler()  # With no handler, Python prints the warnings in which azure-identity quotes replies.
_AZURE_KEYS = re.compile(
    r"AZURE_(STORAGE_)?((ACCOUNT|ACCESS|MASTER|SAS)_KEY|(SAS_)?TOKEN|CLIENT_SECRET|FEDERATED_TOKEN_FILE|USE_EMULATOR)"
    r"|AZURE_(USE_AZURE_CLI|CREDENTIAL_TYPE|(MSI|IDENTITY)_ENDPOINT|MSI_RESOURCE_ID|OBJECT_ID|FABRIC_SESSION_TOKEN)"
)


@dataclass
class Access:
    """What obstore needs besides the variables that it reads itself."""

    config: dict[str, Any] = field(default_factory=dict)
    headers: dict[str, str] = field(default_factory=dict)
    provider: Provider | None = None


def payer(scheme: str) -> str:
    """The project that this process's requests are billed to, or on S3 "requester". Empty if the owner pays."""
    for name in PAYER_VARIABLES[scheme]:
        if not (value := os.environ.get(name)):
            continue
        if scheme == "gs" and not re.fullmatch(r"[\w.:-]+", value, re.ASCII):
            raise InputError(f"{name} must be the ID of the Google Cloud project to bill.")
        if scheme == "s3" and value.lower() not in ("requester", *_TRUE, *_FALSE):
            raise InputError(f"{name} must be `requester`, or be unset.")
        return value if scheme == "gs" else "" if value.lower() in _FALSE else "requester"
    return ""


def aws(variables: Variables, paying: str) -> Access:
    access = Access({"request_payer": bool(paying)})
    if _is_true(variables, "AWS_SKIP_SIGNATURE"):
        return access
    has_keys = any(name in variables for name in _AWS_KEYS)
    has_files = any(_is_file(variables.get(name, usual)) for name, usual in _AWS_FILES.items())
    if variables.get("AWS_PROFILE") or (has_files and not has_keys):
        _add_aws_profile(access, variables)
    has_source = access.provider or has_keys or any(name.startswith(_AWS_ROLES) for name in variables)
    if not has_source and _is_true(variables, "AWS_EC2_METADATA_DISABLED"):  # obstore would ask all the same.
        access.config["skip_signature"] = True
    return access


def _add_aws_profile(access: Access, variables: Variables) -> None:
    """The profile's credentials, and its region and endpoint unless variables give those."""
    from botocore.session import Session
    from obstore.auth.boto3 import Boto3CredentialProvider

    session = Session()
    if region := variables.get("AWS_REGION") or session.get_config_variable("region"):
        session.set_config_variable("region", region)
        access.config["region"] = region
    profile = session.get_scoped_config()
    service = session.full_config.get("services", {}).get(profile.get("services"), {}).get("s3", {})
    endpoint = service.get("endpoint_url") or profile.get("endpoint_url")
    if endpoint and not {"AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"} & set(variables):
        access.config["endpoint"] = endpoint
    if variables.get("AWS_PROFILE") or session.get_credentials() is not None:
        access.provider = Boto3CredentialProvider(session, ttl=_AWS_KEYS_LAST)


def google(variables: Variables, paying: str) -> Access:
    access = Access(headers={"x-goog-user-project": paying} if paying else {})
    gcloud = Path(variables.get("CLOUDSDK_CONFIG", "~/.config/gcloud"), "application_default_credentials.json")
    file = variables.get("GOOGLE_APPLICATION_CREDENTIALS") or (gcloud if _is_file(gcloud) else None)
    has_keys = any(name.startswith(_GOOGLE_KEYS) for name in variables)
    if _is_true(variables, "GOOGLE_SKIP_SIGNATURE") or (_is_true(variables, "NO_GCE_CHECK") and not (has_keys or file)):
        # Without a token obstore would still ask the metadata service for one before a write.
        access.config = {"skip_signature": True, "bearer_token": "anonymous"}
    elif file and not has_keys:
        if json.loads((file := Path(file).expanduser()).read_bytes())["type"] == "service_account":
            access.config["service_account"] = str(file)  # obstore signs its own tokens, with no request.
        else:
            access.provider = _google_default()
    return access


def _google_default() -> Provider:
    from google.auth import default
    from obstore.auth.google import GoogleCredentialProvider

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Of quotas that Cloud Storage does not have.
        return GoogleCredentialProvider(default(_GOOGLE_SCOPES)[0])


def azure(variables: Variables, _paying: str) -> Access:
    """obstore's own variables go before those of `az`."""
    found = _as_azure_cli_reads(variables)
    account = variables.get("AZURE_STORAGE_ACCOUNT_NAME") or found["account_name"]
    if found["account_name"] and found["account_name"] != account:
        found = {}  # They belong to another account.
    has_keys = any(map(_AZURE_KEYS.fullmatch, variables)) or _is_true(variables, "AZURE_SKIP_SIGNATURE")
    if has_keys:
        found |= {"account_key": None, "sas_key": None}
    if {"AZURE_STORAGE_ENDPOINT", "AZURE_ENDPOINT"} & set(variables):
        found["endpoint"] = None
    access = Access({name: value for name, value in found.items() if value})
    if account and not (has_keys or {"account_key", "sas_key"} & set(access.config)):
        from obstore.auth.azure import AzureCredentialProvider

        logging.getLogger("azure").addHandler(_SILENCE)
        access.provider = AzureCredentialProvider()
    return access


def _as_azure_cli_reads(variables: Variables) -> dict[str, str | None]:
    """obstore's settings from the variables of `az`, whose names it does not know."""
    if not (text := variables.get("AZURE_STORAGE_CONNECTION_STRING")):
        return {
            "account_name": variables.get("AZURE_STORAGE_ACCOUNT"),
            "account_key": variables.get("AZURE_STORAGE_KEY"),
        }
    parts = {
        name.strip().lower(): value for name, _, value in (part.partition("=") for part in text.strip().split(";"))
    }
    account, endpoint = parts.get("accountname"), parts.get("blobendpoint", "").rstrip("/")
    if account and not endpoint and "endpointsuffix" in parts:
        endpoint = f"https://{account}.blob.{parts['endpointsuffix']}"
    with suppress(IndexError):  # A string with a signature names its account only in the endpoint.
        account = account or endpoint.split("//")[1].split(".")[0]
    secrets = {"account_key": parts.get("accountkey"), "sas_key": parts.get("sharedaccesssignature")}
    return {"account_name": account, "endpoint": endpoint} | secrets


def _is_true(variables: Variables, name: str) -> bool:
    return variables.get(name, "").lower() in _TRUE


def _is_file(path: str | Path) -> bool:
    return os.path.isfile(os.path.expanduser(path))  # noqa: PTH111, PTH113 (Path's raise for a home that is absent or shut)
