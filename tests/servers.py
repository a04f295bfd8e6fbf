"""A web server on loopback that serves a folder, and fails when it is told to."""

import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import quote, unquote

PAGE = b"<!DOCTYPE html><html>%s</html>"


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *message):
        pass

    def do_GET(self):
        address, _, query = self.path.partition("?")
        server, path = self.server, self.server.folder / unquote(address[1:])
        with server.lock:
            server.requests.append((address, self.headers.get("Range")))
            fault = server.fault(address)
        if server.query not in (None, query) or server.key not in (None, self.headers["X-Key"]):
            fault = 403
        if fault == "reset":
            return None
        if fault == "login":
            return self.answer(200, PAGE % b"Sign in")
        if isinstance(fault, int):
            return self.answer(fault, b"")
        if path.is_dir() and server.lists:
            links = [f'<a href="{quote(each.name)}">' for each in path.iterdir()]
            return self.answer(200, PAGE % "".join(links).encode())
        if not path.is_file():
            return self.answer(server.absent, b"")
        body = path.read_bytes()
        if not (server.ranges and self.headers["Range"]):
            return self.answer(200, body, cut=fault == "cut")
        first, last = re.findall(r"(\d*)-(\d*)", self.headers["Range"])[0]
        start, stop = (int(first), int(last) + 1) if first else (-int(last), len(body))
        start, stop, _ = slice(start, stop).indices(len(body))
        stop = min(stop, start + server.largest)
        if start >= stop:
            return self.answer(416, b"", f"*/{len(body)}")
        part = body[start : (start + stop) // 2 if fault == "short" else stop]
        return self.answer(206, part, f"{start}-{stop - 1}/{len(body)}", cut=fault == "cut")

    do_HEAD = do_GET

    def answer(self, status, body, part=None, cut=False):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        if part:
            self.send_header("Content-Range", f"bytes {part}")
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body[: len(body) // 2] if cut else body)


class Server(ThreadingHTTPServer):
    request_queue_size = 64
    ranges = lists = True
    query = key = None  # what a request must carry
    absent, largest = 404, 2**40

    def fault(self, address):
        """A status, "reset", "cut", "short" or "login", for a request that is to fail."""

    def handle_error(self, request, address):
        """A client hangs up once it has the part that it wanted."""


@contextmanager
def serving(folder):
    with Server(("127.0.0.1", 0), Handler) as server:
        server.folder, server.requests, server.lock = folder, [], threading.Lock()
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server
        finally:
            server.shutdown()
