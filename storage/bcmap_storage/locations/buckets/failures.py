"""Repeating what may work next time, and saying why the rest failed.

obstore's messages quote request URLs and servers' replies, which can hold keys and signatures. They are only searched
for known causes, and never shown or chained.
"""

import errno
import random
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

from obstore import exceptions

from bcmap_storage.errors import StoreError
from bcmap_storage.locations.transfers import waiting

Result = TypeVar("Result")

PAUSES = (0.1, 0.5, 2.0, 8.0)
"""The longest wait, in seconds, before each further attempt."""

NOT_RENEWED = "the credentials could not be renewed"
"""What a provider of credentials raises, and obstore passes on."""

_SET_PROJECT = "set GCS_REQUESTER_PAYS_PROJECT to the ID of the project to bill"
_STATUS = re.compile(r"status code: (\d{3})")
_CREDENTIAL_SERVICES = re.compile(r"latest/api/token|latest/meta-data|computeMetadata|/oauth2/|token request", re.I)
_CODES = {
    "NoSuchBucket": "the bucket does not exist",
    "ContainerNotFound": "the container does not exist",
    "InvalidAccessKeyId": "the server does not know the access key",
    "SignatureDoesNotMatch": "the secret key is wrong",
    "ExpiredToken": "the credentials have expired",
    "RequestTimeTooSkewed": "this machine's clock is wrong",
    "AuthorizationHeaderMalformed": "the bucket is in another region; set AWS_REGION",
    "redirect without LOCATION": "the bucket is in another region; set AWS_REGION",
    "InvalidObjectState": "the object is archived; restore it first",
    "BlobArchived": "the object is archived; restore it first",
    "UserProjectMissing": f"the bucket is requester-pays; {_SET_PROJECT}",
    "AuthorizationPermissionMismatch": "access is denied; a login needs a Storage Blob Data role, a SAS more rights",
}
_ANONYMOUS = "for a public bucket set AWS_SKIP_SIGNATURE, GOOGLE_SKIP_SIGNATURE or AZURE_SKIP_SIGNATURE to true"


class ShortReplyError(Exception):
    """Fewer bytes came than the server announced, or it gave an answer that asking again should settle."""


class _Object(Protocol):
    @property
    def scheme(self) -> str: ...

    @property
    def payer(self) -> str: ...


@dataclass(frozen=True)
class _Cause:
    text: str
    transient: bool = False


def attempt(where: _Object, verb: str, operation: Callable[[], Result]) -> Result:
    """The result of `operation`, which must be safe to repeat. An absent object raises `FileNotFoundError`."""
    with waiting():
        for pause in (*PAUSES, None):
            try:
                return operation()
            except (exceptions.BaseError, OSError, ValueError, ShortReplyError) as error:
                cause = _cause(error, where)
            if cause is None:
                raise FileNotFoundError(errno.ENOENT, "No such object", str(where))
            if not cause.transient or pause is None:
                break
            time.sleep(pause * random.uniform(0.5, 1))
    assert cause is not None
    raise StoreError(f"{where}: cannot {verb}: {cause.text}{', even after retries' if cause.transient else ''}.")


def status_of(error: Exception) -> int:
    """The HTTP status behind an error of obstore, or 0."""
    found = _STATUS.search(str(error))
    return int(found[1]) if found else 0


def _about_payment(where: _Object, status: int) -> str:
    """S3 gives no sign that a refusal is about payment, and Google's reply to a HEAD request has no room for one."""
    if where.scheme == "s3" and status == 403 and not where.payer:
        return "; if the bucket is requester-pays, set AWS_REQUEST_PAYER=requester"
    if where.scheme == "gs" and status == 400 and not where.payer:
        return f"; if the bucket is requester-pays, {_SET_PROJECT}"
    if where.scheme == "gs" and status in (400, 403) and where.payer:
        return f"; billing the project {where.payer} needs the permission serviceusage.services.use in it"
    return ""


def _cause(error: Exception, where: _Object) -> _Cause | None:
    text, status = str(error), status_of(error)
    for code, meaning in _CODES.items():
        if code in text:
            return _Cause(meaning)
    if NOT_RENEWED in text:
        return _Cause(NOT_RENEWED, True)
    if isinstance(error, FileNotFoundError):
        return None
    if _CREDENTIAL_SERVICES.search(text):
        return _Cause(f"no credentials could be fetched; set them, or {_ANONYMOUS}")
    if isinstance(error, exceptions.PermissionDeniedError | exceptions.UnauthenticatedError) or status in (401, 403):
        advice = "check that the credentials allow this, and listing the bucket"
        return _Cause(f"access is denied; {advice}{_about_payment(where, status)}")
    if isinstance(error, exceptions.PreconditionError):
        return _Cause("the object was replaced while it was being read")
    if isinstance(error, exceptions.InvalidPathError | ValueError):
        return _Cause("the key or a setting is not valid")
    if isinstance(error, exceptions.NotSupportedError | NotImplementedError) or status == 501:
        return _Cause("the server does not support this operation")
    if status:
        again = status >= 500 or status in (408, 409, 429) or "<Code>RequestTimeout<" in text
        return _Cause(f"the server answers with HTTP status {status}{_about_payment(where, status)}", again)
    if where.scheme == "gs" and re.search("non-partial|Content-Length Header missing", text):
        return _Cause("it cannot be read in ranges; upload it without gzip content encoding (gsutil's -z or -Z)")
    if re.search("timed out|TimedOut", text):
        return _Cause("the request timed out", True)
    if re.search("certificate", text, re.I):
        return _Cause("the server's TLS certificate is not trusted")
    if re.search(r"\bConnect\b|dns error", text):
        return _Cause("the server cannot be reached; check the endpoint and the network", True)
    return _Cause("the reply is cut short or malformed", True)
