"""S3 for tests: a moto server on loopback, and a proxy in front of it that adds delays and faults.

Import the fixtures that a test module needs: `from buckets import bucket, proxy, s3_server  # noqa: F401`.
"""

import http.client
import json
import os
import random
import subprocess
import sys
import threading
import time
import uuid
from collections import Counter
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

KEY, SECRET, TOKEN = "DUMMYACCESSKEY", "dummy/secret+key", "dummy-session-token"
FAULTS = ("500", "timeout", "truncated", "lost reply")

# S3 alone, one request at a time because moto's conditional writes are not atomic. Ends when its input is closed.
_SERVER = """
import logging, sys, threading
from moto.server import create_backend_app
from werkzeug.serving import make_server
logging.getLogger("werkzeug").setLevel(logging.ERROR)
app, lock = create_backend_app("s3"), threading.Lock()
def serial(environ, start):
    with lock:
        return list(app(environ, start))
server = make_server("127.0.0.1", 0, serial, threaded=True)
threading.Thread(target=server.serve_forever, daemon=True).start()
print(server.server_port, flush=True)
sys.stdin.read()
"""


def environment(endpoint):
    """The variables that point bcmap at `endpoint` and nowhere else."""
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_SESSION_TOKEN": TOKEN,
        "AWS_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_METADATA_ENDPOINT": endpoint,
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "CLOUDSDK_CONFIG": os.devnull,
        "NO_GCE_CHECK": "true",
        "GCE_METADATA_HOST": endpoint.removeprefix("http://"),
        "GCE_METADATA_IP": endpoint.removeprefix("http://"),
        "AZURE_TOKEN_CREDENTIALS": "EnvironmentCredential",
        # A request for any other host ends at `endpoint`.
        **dict.fromkeys(("HTTPS_PROXY", "https_proxy", "HTTP_PROXY", "http_proxy"), endpoint),
        **dict.fromkeys(("NO_PROXY", "no_proxy"), "127.0.0.1"),
    }


def point_at(patch, endpoint):
    """Replace any cloud settings of this process, and so of those that it starts, through a `MonkeyPatch`."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "GOOGLE_", "GCS_", "CLOUDSDK_", "AZURE_"))]:
        patch.delenv(name)
    for name, value in environment(endpoint).items():
        patch.setenv(name, value)


def send(endpoint, method, target, body=b"", headers=()):
    connection = http.client.HTTPConnection(endpoint.removeprefix("http://"), timeout=120)
    try:
        connection.request(method, target, body, dict(headers))
        reply = connection.getresponse()
        return reply.status, reply.getheaders(), reply.read()
    finally:
        connection.close()


@contextmanager
def moto_server():
    """Yields the endpoint of a new server in a process of its own."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    variables = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    with subprocess.Popen([sys.executable, "-c", _SERVER], env=variables, **pipes) as process:
        try:
            yield f"http://127.0.0.1:{int(process.stdout.readline())}"
        finally:
            process.kill()


def make_bucket(endpoint):
    """The URL of a new, empty bucket."""
    name = f"test-{uuid.uuid4().hex[:12]}"
    assert send(endpoint, "PUT", f"/{name}")[0] == 200
    return f"s3://{name}"


class Proxy(ThreadingHTTPServer):
    """Passes requests on to `upstream`. Its attributes may be changed at any time.

    `delay`: seconds added to each request. `rate`: the share of requests that meet one of `faults`; which ones depends
    only on `seed`, the request, and how often it was made before. A "timeout" never answers, so set
    BCMAP_BUCKET_TIMEOUT; a "lost reply" is a 500 after the server has done the work. `refuse(method, target)` may give
    a status to answer with instead. Like S3's, error replies quote the credentials. `requests` lists (method, target,
    headers), and `injected` counts the faults. With `requester_pays` it wants S3's header for that, and signed.
    """

    request_queue_size = 512

    def __init__(self, upstream):
        super().__init__(("127.0.0.1", 0), _Relay)
        self.upstream, self.endpoint = upstream, f"http://127.0.0.1:{self.server_port}"
        self.delay, self.rate, self.seed, self.faults = 0.0, 0.0, 0, FAULTS
        self.refuse, self.requester_pays = lambda method, target: None, False
        self.requests, self.injected, self._seen, self._lock = [], Counter(), Counter(), threading.Lock()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, request, client_address):
        if not isinstance(sys.exception(), OSError | http.client.HTTPException):  # Clients hang up and are killed.
            super().handle_error(request, client_address)

    def publish(self, bucket):
        """Let anyone read `bucket`, and nobody write."""
        name = bucket.removeprefix("s3://")
        rule = {"Effect": "Allow", "Principal": "*", "Action": "s3:*", "Resource": f"arn:aws:s3:::{name}/*"}
        assert send(self.upstream, "PUT", f"/{name}?policy", json.dumps({"Statement": [rule]}))[0] < 300
        self.refuse = lambda method, target: method not in ("GET", "HEAD") and 403

    def fault_for(self, method, target, headers):
        request = method, target.partition("?")[0].split("/", 2)[2:], headers["Range"]  # Not the bucket's random name.
        with self._lock:
            self.requests.append((method, target, headers))
            self._seen[str(request)] += 1
            draw = random.Random(f"{self.seed} {request} {self._seen[str(request)]}")
            fault = draw.choice(self.faults) if draw.random() < self.rate else None
            self.injected.update([fault] if fault else [])
        return fault


class _Relay(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def relay(self):
        proxy, size = self.server, int(self.headers["Content-Length"] or 0)
        if len(body := self.rfile.read(size)) < size:
            self.close_connection = True
            return
        fault = proxy.fault_for(self.command, self.path, self.headers)
        time.sleep(proxy.delay)
        if proxy.requester_pays and not self.agrees_to_pay():
            self.fail(403)
        elif status := proxy.refuse(self.command, self.path) or (fault == "500" and 500):
            self.fail(status)
        elif fault == "timeout":
            self.close_connection = True
            with suppress(OSError):
                self.rfile.read(1)  # Until the client gives up.
        else:
            reply = send(proxy.upstream, self.command, self.path, body, self.headers.items())
            self.fail(500) if fault == "lost reply" else self.answer(*reply, cut=fault == "truncated")

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def agrees_to_pay(self):
        name = "x-amz-request-payer"
        return self.headers[name] == "requester" and name in (self.headers["Authorization"] or "")

    def fail(self, status):
        quoted = f"{self.headers['Authorization']} {self.headers['x-amz-security-token']}"
        body = f"<Error><Code>Injected</Code><Message>{quoted}</Message></Error>".encode()
        self.answer(status, [("Content-Length", str(len(body)))], b"" if self.command == "HEAD" else body)

    def answer(self, status, headers, body, cut=False):
        self.close_connection = cut
        if cut and not body:
            return
        self.send_response_only(status)
        for name, value in headers:
            if name.lower() not in ("connection", "transfer-encoding"):
                self.send_header(name, value)
        if not any(name.lower() == "content-length" for name, _ in headers):
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if cut else body)


_running = []


@pytest.fixture(scope="session")
def s3_server():
    """The endpoint of the session's one server, however many modules import this fixture."""
    if _running:
        yield _running[0]
        return
    with moto_server() as endpoint:
        _running.append(endpoint)
        yield endpoint
        _running.clear()


@pytest.fixture
def bucket(s3_server, monkeypatch):
    """The URL of an empty bucket, with the environment set to reach it."""
    point_at(monkeypatch, s3_server)
    return make_bucket(s3_server)


@pytest.fixture
def proxy(bucket, s3_server, monkeypatch):
    """A `Proxy`, without faults as yet, through which `bucket` is now reached."""
    with Proxy(s3_server) as running:
        point_at(monkeypatch, running.endpoint)
        yield running
