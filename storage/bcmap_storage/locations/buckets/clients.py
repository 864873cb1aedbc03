"""One obstore client for each bucket and process, set up from the environment."""

import os
import re
from datetime import timedelta
from functools import lru_cache
from typing import Any

from obstore.exceptions import BaseError
from obstore.store import AzureStore, GCSStore, S3Store

from bcmap_storage.errors import InputError

Client = S3Store | GCSStore | AzureStore

TIMEOUT_VARIABLE = "BCMAP_BUCKET_TIMEOUT"
PREFIXES = {"s3": "AWS_", "gs": "GOOGLE_", "az": "AZURE_"}
_STORES: dict[str, Any] = {"s3": S3Store, "gs": GCSStore, "az": AzureStore}
_ENDPOINTS = {
    "s3": ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"),
    "gs": ("GOOGLE_BASE_URL",),
    "az": ("AZURE_STORAGE_ENDPOINT", "AZURE_ENDPOINT"),
}
_NEEDED = {
    "s3": "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY go together",
    "gs": "GOOGLE_APPLICATION_CREDENTIALS must name a readable key file",
    "az": "AZURE_STORAGE_ACCOUNT_NAME is needed, and an account key is in base64",
}
_AWS_CREDENTIALS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_WEB_IDENTITY_", "AWS_CONTAINER_CREDENTIALS_")
_IN_HEADERS = ("_ACCESS_KEY_ID", "_TOKEN", "_REGION")
_ENDPOINT = re.compile(r"https?://([\w.-]+|\[[0-9a-fA-F:]+\])(:\d{1,5})?(/[\w./~-]*)?", re.ASCII)
# obstore repeats single requests, such as one part of an upload; `failures.attempt` repeats whole operations.
_RETRIES = {"max_retries": 3, "backoff": {"init_backoff": timedelta(milliseconds=50), "base": 3}}


def client(scheme: str, bucket: str) -> Client:
    names = sorted(name for name in os.environ if name.startswith((PREFIXES[scheme], TIMEOUT_VARIABLE)))
    return _client(scheme, bucket, tuple((name, os.environ.get(name, "")) for name in names), os.getpid())


@lru_cache(maxsize=32)
def _client(scheme: str, bucket: str, environment: tuple[tuple[str, str], ...], _process: int) -> Client:
    """obstore reads the variables itself. They are arguments so that a change in them makes a new client."""
    where, variables = f"{scheme}://{bucket}", dict(environment)
    _check(where, _ENDPOINTS[scheme], variables)
    plain = any(variables.get(name, "").startswith("http://") for name in _ENDPOINTS[scheme])
    options = {"timeout": _timeout(variables), "allow_http": plain or "AZURE_STORAGE_USE_EMULATOR" in variables}
    config = {"skip_signature": True} if _has_nowhere_to_ask(variables) else {}
    try:
        return _STORES[scheme](bucket, config=config, client_options=options, retry_config=_RETRIES)
    except (BaseError, ValueError, OSError):
        pass  # Its text may quote a secret, so it must not even be the context of the error below.
    raise InputError(f"{where}: the {PREFIXES[scheme]}* variables are incomplete or invalid; {_NEEDED[scheme]}.")


def _check(where: str, endpoints: tuple[str, ...], variables: dict[str, str]) -> None:
    """Refuse the values on which obstore would panic or which it would print."""
    for name, value in variables.items():
        if name in endpoints and not (_ENDPOINT.fullmatch(value) and _port(value) < 1 << 16):
            raise InputError(f"{where}: {name} must be http(s)://HOST[:PORT], with no user name, password or query.")
        if name.endswith(_IN_HEADERS) and not re.fullmatch("[!-~]*", value):
            raise InputError(f"{where}: {name} holds a space, a line break or a character outside ASCII.")


def _port(endpoint: str) -> int:
    found = re.search(r":(\d+)(/|$)", endpoint)
    return int(found[1]) if found else 0


def _timeout(variables: dict[str, str]) -> timedelta:
    text = variables.get(TIMEOUT_VARIABLE) or "60"
    if not re.fullmatch(r"\d{1,6}(\.\d{1,3})?", text) or not float(text):
        raise InputError(f"{TIMEOUT_VARIABLE} must be a positive number of seconds, not {text!r}.")
    return timedelta(seconds=float(text))


def _has_nowhere_to_ask(variables: dict[str, str]) -> bool:
    """With no keys obstore would ask the instance's metadata service, even where the user has turned that off."""
    disabled = variables.get("AWS_EC2_METADATA_DISABLED", "").lower() == "true"
    return disabled and not any(name.startswith(_AWS_CREDENTIALS) for name in variables)
