"""A file server on loopback that also answers like S3, and fails on request."""

import re
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit


class _Files(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_GET(self):
        server, address = self.server, urlsplit(self.path)
        path = server.folder / unquote(address.path).lstrip("/")
        time.sleep(server.delay_s)
        if "list-type" in address.query:
            return self._send(200, _bucket(path, parse_qs(address.query)))
        server.headers.append(self.headers)
        server.before(address.path)
        if path.is_dir() and address.path.endswith("/"):
            names = (own.name + "/" * own.is_dir() for own in path.iterdir())
            return self._send(200, "".join(f'<a href="{name}">a</a>' for name in names).encode())
        if not path.is_file():
            return self._send(server.missing, b"")
        size, wanted = path.stat().st_size, re.findall(r"\d+", self.headers.get("Range", ""))
        wanted = wanted * server.takes_ranges
        first, last = int(wanted[0]) if wanted else 0, min(int((wanted[1:] or [size])[0]), size - 1)
        with path.open("rb") as file:
            file.seek(first)
            body = file.read(last + 1 - first)
        large = self.command == "GET" and len(body) > 99
        fault = server.faults.pop(0) if large and server.faults else None
        if fault == "busy":
            return self._send(503, b"")
        if fault == "limited":
            return self._send(429, b"", {"Retry-After": 7})
        part = {"Content-Range": f"bytes {first}-{last}/{size}"} if wanted else {}
        sent = self._send(206 if wanted else 200, body, part, cut=fault == "cut")
        server.sent.append((path.name, sent))

    do_HEAD = do_GET

    def _send(self, status, body, headers=(), cut=False):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), "ETag": '"1"', **dict(headers)}.items():
            self.send_header(name, value)
        self.end_headers()
        body = b"" if self.command == "HEAD" else body[: len(body) // 2 if cut else None]
        with suppress(ConnectionError):
            self.wfile.write(body)
        if cut:
            time.sleep(0.2)  # so that the client has taken what came
            self.close_connection = True
        return len(body)

    def log_message(self, *_):
        pass


def _bucket(folder, query):
    files = {str(path.relative_to(folder)): path for path in folder.rglob("*") if path.is_file()}
    entries = [
        f'<Contents><Key>{key}</Key><Size>{path.stat().st_size}</Size><ETag>"1"</ETag></Contents>'
        for key, path in files.items()
        if key.startswith(query.get("prefix", [""])[0])
    ]
    count = f"<KeyCount>{len(entries)}</KeyCount>"
    return f"<ListBucketResult>{count}{''.join(entries)}</ListBucketResult>".encode()


class _Server(ThreadingHTTPServer):
    request_queue_size = 128

    def handle_error(self, *_):
        """Clients hang up, and are killed."""


@contextmanager
def serving(folder):
    """Large answers fail as `faults` say, "busy", "limited" or "cut". `sent` lists the bytes."""
    with _Server(("127.0.0.1", 0), _Files) as server:
        server.folder, server.url = folder, f"http://127.0.0.1:{server.server_port}"
        server.faults, server.sent, server.takes_ranges, server.delay_s = [], [], True, 0
        server.headers, server.missing, server.before = [], 404, lambda path: None
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
