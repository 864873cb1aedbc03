"""Google Cloud Storage for tests: a loopback mock of the XML API, which obstore speaks, and of the token services.

It is written from the API's reference, and holds what it says of tokens, requester pays, preconditions, ranges, the
sizes of parts and the paging of lists.
"""

import base64
import hashlib
import itertools
import json
import re
import threading
import time
import uuid
from dataclasses import dataclass, field
from email.utils import formatdate
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote
from xml.sax.saxutils import escape

import pytest
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from tests.support.buckets import point_at

PROJECT, PASSWORD = "our-project", "dummy-proof-of-identity"
_PAGE, _MIN_PART = 25, 5 << 20


@cache
def _key():
    return rsa.generate_private_key(65537, 2048)


def service_account():
    """The text of a key file whose signatures the mock accepts."""
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    names = {"type": "service_account", "client_email": "bcmap@example.invalid", "private_key_id": "1"}
    return json.dumps(names | {"private_key": _key().private_bytes(*form).decode()})


@cache
def _is_signed(token):
    signed, _, signature = token.rpartition(".")
    try:
        signature = base64.urlsafe_b64decode(signature + "==")
        _key().public_key().verify(signature, signed.encode(), padding.PKCS1v15(), hashes.SHA256())
    except (InvalidSignature, ValueError):
        return False
    return True


class _RefusalError(Exception):
    """A status and its code."""


@dataclass
class _Object:
    data: bytes
    headers: dict
    generation: int = field(default_factory=time.time_ns)

    def __post_init__(self):
        self.tag = f'"{hashlib.md5(self.data).hexdigest()}"'


class GoogleStorage(ThreadingHTTPServer):
    """Has one bucket, at `url`. Its attributes may be changed at any time.

    `public` lets anyone read. `tokens` are those that were issued for `PASSWORD`, to last `token_seconds`.
    `billed` lists the project of each request that was served.
    """

    request_queue_size = 512

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.endpoint, self.name = f"http://127.0.0.1:{self.server_port}", f"test-{uuid.uuid4().hex[:12]}"
        self.url, self.requester_pays, self.public = f"gs://{self.name}", False, False
        self.tokens, self.token_seconds, self.issuing = [], 3600, True
        self.objects, self.uploads, self.billed, self.lock = {}, {}, [], threading.Lock()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def serve(self):
        path, _, query = self.path.partition("?")
        self.query = dict(parse_qsl(query, keep_blank_values=True))
        self.body = self.rfile.read(int(self.headers["Content-Length"] or 0))
        try:
            with self.server.lock:
                status, headers, body = self.token() if path == "/token" else self.storage(path)
        except _RefusalError as refusal:
            status, headers, body = refusal.args[0], {}, _xml("Error", Code=refusal.args[1]).encode()
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | headers).items():
            if value is not None:
                self.send_header(name, str(value))
        self.close_connection = "Content-Length" in headers
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else body)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve

    def token(self):
        """For a user's refresh token, or for another provider's token of a federated identity."""
        form = dict(parse_qsl(self.body.decode()))
        if PASSWORD not in (form.get("refresh_token"), form.get("subject_token")) or not self.server.issuing:
            return 400, {}, json.dumps({"error": "invalid_grant", "error_description": str(form)}).encode()
        self.server.tokens.append(token := f"dummy-{uuid.uuid4().hex}")
        return 200, {}, json.dumps({"access_token": token, "expires_in": self.server.token_seconds}).encode()

    def storage(self, path):
        bucket, _, key = map(unquote, path[1:].partition("/"))
        if bucket != self.server.name:
            raise _RefusalError(404, "NoSuchBucket")
        self.admit()
        if self.command in ("PUT", "POST") and self.headers["Content-Length"] is None:
            raise _RefusalError(411, "MissingContentLength")
        if not key:
            return self.listing()
        if "uploads" in self.query or "uploadId" in self.query:
            return self.multipart(key)
        found = self.server.objects.get(key)
        if self.headers["x-goog-if-generation-match"] not in (None, str(found.generation if found else 0)):
            raise _RefusalError(412, "PreconditionFailed")
        if self.command == "PUT":
            return 200, self.store(key, self.body), b""
        if found is None:
            raise _RefusalError(404, "NoSuchKey")
        if self.command == "DELETE":
            del self.server.objects[key]
            return 204, {}, b""
        return self.download(found)

    def admit(self):
        token, project = (
            (self.headers["Authorization"] or "").removeprefix("Bearer "),
            self.headers["x-goog-user-project"],
        )
        if token and token not in self.server.tokens and not _is_signed(token):
            raise _RefusalError(401, "AuthenticationRequired")
        if self.server.requester_pays and project is None:
            raise _RefusalError(400, "UserProjectMissing")
        if project is not None and (project != PROJECT or not token):
            raise _RefusalError(403, "UserProjectAccessDenied")
        if not token and not (self.server.public and self.command in ("GET", "HEAD")):
            raise _RefusalError(403, "AccessDenied")
        self.server.billed.append(project)

    def store(self, key, data):
        metadata = {name: value for name, value in self.headers.items() if name.startswith("x-goog-meta-")}
        self.server.objects[key] = stored = _Object(data, metadata)
        return {"ETag": stored.tag, "x-goog-generation": stored.generation}

    def download(self, found):
        if self.headers["If-Match"] not in (None, found.tag):
            raise _RefusalError(412, "PreconditionFailed")
        modified = formatdate(found.generation / 1e9, usegmt=True)
        headers = {"ETag": found.tag, "x-goog-generation": found.generation, "Last-Modified": modified} | found.headers
        if "x-goog-stored-content-encoding" in headers:  # Unpacked on the way, whatever range was asked for.
            return 200, headers | {"Content-Length": None}, found.data
        if self.headers["Range"] is None:
            return 200, headers, found.data
        (first, last), size = self.headers["Range"].removeprefix("bytes=").split("-"), len(found.data)
        start, stop = (int(first), min(int(last or size) + 1, size)) if first else (max(size - int(last), 0), size)
        if start >= size:
            raise _RefusalError(416, "InvalidRange")
        return 206, headers | {"Content-Range": f"bytes {start}-{stop - 1}/{size}"}, found.data[start:stop]

    def multipart(self, key):
        if "uploads" in self.query:
            self.server.uploads[name := uuid.uuid4().hex] = {}
            return 200, {}, _xml("InitiateMultipartUploadResult", UploadId=name).encode()
        if (parts := self.server.uploads.get(self.query["uploadId"])) is None:
            raise _RefusalError(404, "NoSuchUpload")
        if self.command == "PUT":
            parts[self.query["partNumber"]] = self.body
            return 200, {"ETag": _Object(self.body, {}).tag}, b""
        del self.server.uploads[self.query["uploadId"]]
        if self.command == "DELETE":
            return 204, {}, b""
        chosen = [parts[number] for number in re.findall(r"<PartNumber>(\d+)<", self.body.decode())]
        if any(len(part) < _MIN_PART for part in chosen[:-1]):
            raise _RefusalError(400, "EntityTooSmall")
        headers = self.store(key, b"".join(chosen))
        return 200, headers, _xml("CompleteMultipartUploadResult", ETag=headers["ETag"]).encode()

    def listing(self):
        prefix, entries = self.query.get("prefix", ""), {}
        for key, found in self.server.objects.items():
            if not key.startswith(prefix):
                continue
            if "delimiter" in self.query and (slash := key.find("/", len(prefix))) >= 0:
                entries[key[: slash + 1]] = _xml("CommonPrefixes", Prefix=key[: slash + 1])
            else:
                modified = time.strftime("%Y-%m-%dT%H:%M:%S.000Z", time.gmtime(found.generation / 1e9))
                entries[key] = _xml("Contents", Key=key, Size=len(found.data), LastModified=modified, ETag=found.tag)
        after = bytes.fromhex(self.query.get("continuation-token", "")).decode()
        names = sorted(name for name in entries if name > after)
        more = {"NextContinuationToken": names[_PAGE - 1].encode().hex()} if len(names) > _PAGE else {}
        page = (entries[name] for name in itertools.islice(names, _PAGE))
        return 200, {}, _xml("ListBucketResult", *page, IsTruncated=str(bool(more)).lower(), **more).encode()


def _xml(tag, *children, **texts):
    fields = (f"<{name}>{escape(str(text))}</{name}>" for name, text in texts.items())
    return f"<{tag}>{''.join([*fields, *children])}</{tag}>"


@pytest.fixture
def google(monkeypatch, tmp_path_factory):
    """A `GoogleStorage`, with the environment set to reach it as a service account."""
    (key_file := tmp_path_factory.mktemp("google") / "key.json").write_text(service_account())
    with GoogleStorage() as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        point_at(monkeypatch, server.endpoint)
        monkeypatch.setenv("GOOGLE_BASE_URL", server.endpoint)
        monkeypatch.setenv("GOOGLE_APPLICATION_CREDENTIALS", str(key_file))
        yield server
        server.shutdown()
