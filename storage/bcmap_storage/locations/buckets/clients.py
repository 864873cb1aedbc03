"""One obstore client for each bucket and process, set up from the environment."""

import os
import re
import threading
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from functools import lru_cache
from typing import Any

from obstore.exceptions import BaseError
from obstore.store import AzureStore, GCSStore, S3Store

from bcmap_storage.errors import InputError
from bcmap_storage.locations.buckets import access
from bcmap_storage.locations.buckets.failures import NOT_RENEWED

Client = S3Store | GCSStore | AzureStore

TIMEOUT_VARIABLE = "BCMAP_BUCKET_TIMEOUT"


@dataclass(frozen=True)
class _Cloud:
    """`prefixes` begin its variables' names. `needed` is advice for bad settings, and `login` for bad credentials."""

    store: Any
    access: Callable[[access.Variables, str], access.Access]
    prefixes: tuple[str, ...]
    endpoints: tuple[str, ...]
    needed: str
    login: str


_CLOUDS = {
    "s3": _Cloud(
        S3Store,
        access.aws,
        ("AWS_",),
        ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"),
        "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY go together",
        "check AWS_PROFILE and the files in ~/.aws, or run `aws sso login`",
    ),
    "gs": _Cloud(
        GCSStore,
        access.google,
        ("GOOGLE_", "CLOUDSDK_CONFIG", "NO_GCE_CHECK"),
        ("GOOGLE_BASE_URL",),
        "GOOGLE_APPLICATION_CREDENTIALS must name a readable key file",
        "check the file that GOOGLE_APPLICATION_CREDENTIALS names, or run `gcloud auth application-default login`",
    ),
    "az": _Cloud(
        AzureStore,
        access.azure,
        ("AZURE_",),
        ("AZURE_STORAGE_ENDPOINT", "AZURE_ENDPOINT"),
        "AZURE_STORAGE_ACCOUNT_NAME is needed, and an account key is in base64",
        "run `az login`, or set AZURE_STORAGE_KEY or AZURE_STORAGE_SAS_TOKEN",
    ),
}
_IN_HEADERS = ("_ACCESS_KEY_ID", "_TOKEN", "region", "_REGION")
_ENDPOINT = re.compile(r"https?://([\w.-]+|\[[0-9a-fA-F:]+\])(:\d{1,5})?(/[\w./~-]*)?", re.ASCII)
# obstore repeats single requests, such as one part of an upload; `failures.attempt` repeats whole operations.
_RETRIES = {"max_retries": 3, "backoff": {"init_backoff": timedelta(milliseconds=50), "base": 3}}

_one_login = threading.Lock()


def client(scheme: str, bucket: str, payer: str = "") -> Client:
    """`payer` is as `access.payer` gives it."""
    names = sorted(name for name in os.environ if name.startswith((*_CLOUDS[scheme].prefixes, TIMEOUT_VARIABLE)))
    with _one_login:
        return _client(scheme, bucket, payer, tuple((name, os.environ.get(name, "")) for name in names), os.getpid())


@lru_cache(maxsize=32)
def _client(scheme: str, bucket: str, payer: str, environment: tuple[tuple[str, str], ...], _process: int) -> Client:
    """obstore reads the variables itself. They are arguments so that a change in them makes a new client."""
    where, variables, cloud = f"{scheme}://{bucket}", dict(environment), _CLOUDS[scheme]
    _check(where, cloud.endpoints, variables)
    found = _log_in(where, cloud, variables, payer)
    settings = {f"the {name}": value for name, value in found.config.items() if name in ("endpoint", "region")}
    _check(where, ("the endpoint",), settings)
    plain = any((variables | settings).get(name, "").startswith("http://") for name in (*cloud.endpoints, *settings))
    options: dict[str, Any] = {"default_headers": found.headers} if found.headers else {}
    options |= {"timeout": _timeout(variables), "allow_http": plain or "AZURE_STORAGE_USE_EMULATOR" in variables}
    try:
        return cloud.store(
            bucket,
            config=found.config,
            client_options=options,
            retry_config=_RETRIES,
            credential_provider=found.provider,
        )
    except (BaseError, ValueError, OSError):
        pass  # Its text may quote a secret, so it must not even be the context of the error below.
    raise InputError(f"{where}: the {cloud.prefixes[0]}* variables are incomplete or invalid; {cloud.needed}.")


def _log_in(where: str, cloud: _Cloud, variables: dict[str, str], payer: str) -> access.Access:
    """The clouds' libraries raise errors of every kind, and quote files and replies, so only the kind is told."""
    try:
        found = cloud.access(variables, payer)
        found.provider = found.provider and _renewing(found.provider)
    except Exception as error:
        kind = type(error).__name__
    else:
        return found
    raise InputError(f"{where}: cannot get credentials ({kind}); {cloud.login}.")


def _renewing(provider: access.Provider) -> access.Provider:
    """`provider`, which is tried at once. A later failure comes back through obstore as text that `failures` knows."""
    unused = [provider()]

    def credentials() -> Any:
        try:
            return unused.pop() if unused else provider()
        except Exception:
            raise RuntimeError(NOT_RENEWED) from None

    return credentials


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
