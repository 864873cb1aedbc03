"""Telling URLs from paths, and keeping credentials out of both. No message here repeats what the user gave."""

import re

from bcmap_storage.errors import InputError

SCHEMES = ("s3", "gs", "az")
_BUCKET = re.compile(r"[A-Za-z0-9$][A-Za-z0-9._-]*")
_THROUGH_PATHLIB = re.compile(r"^(s3|gs|az):/(?!/)")  # `Path("s3://a")` drops a slash.
_WITH_CREDENTIALS = re.compile(r"""(\b(?!tcp|tls)\w+://|\b(?:s3|gs|az):/)(?:[^/\s'"]*[:@]|[^\s'"]*\?)[^\s'"]*""")


def without_credentials(text: str) -> str:
    """`text` with only the scheme left of each URL that may hold credentials, the addresses of clusters aside."""
    return _WITH_CREDENTIALS.sub(r"\1<hidden>", text)


def split_url(text: str) -> tuple[str, str, str] | None:
    """The scheme, bucket and key of a URL, or None for a local path. Keys are literal: `%20` is three characters."""
    scheme, separator, rest = _THROUGH_PATHLIB.sub(r"\1://", text).partition("://")
    if not separator:
        return None
    if (scheme := scheme.lower()) not in SCHEMES:
        kind = f"{scheme}:// URLs are" if re.fullmatch("[a-z][a-z0-9]{0,7}", scheme) else "This kind of URL is"
        raise InputError(f"{kind} not supported; give a local path or an s3://, gs:// or az:// URL.")
    bucket, _, key = rest.partition("/")
    if set(":@") & set(bucket) or "?" in rest:
        raise InputError(
            f"This {scheme}:// URL has a user name, password, port or query ('?'), so it is neither used nor shown. "
            f"Write it as {scheme}://BUCKET/KEY, and give credentials and endpoints in environment variables."
        )
    if not _BUCKET.fullmatch(bucket):
        raise InputError(f"This {scheme}:// URL has no valid bucket name. Write it as {scheme}://BUCKET/KEY.")
    parts = [part for part in key.split("/") if part not in ("", ".")]
    if ".." in parts or not key.isprintable():
        raise InputError(f"{scheme}://{bucket}: a key cannot hold '..' or unprintable characters.")
    return scheme, bucket, "/".join(parts)
