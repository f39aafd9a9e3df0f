"""A web server on the loopback, for a folder and a token. It prints its port.

It needs a process of its own, since GDAL may hold the interpreter's lock while it waits.
"""

import re
import sys
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit


class Handler(BaseHTTPRequestHandler):
    """Files by ranges. Those whose names begin with "private" need the token."""

    def do_GET(self):
        url = urlsplit(self.path)
        path = FOLDER / url.path[1:].partition("/")[2]
        if path.name.startswith("private") and url.query != f"sig={TOKEN}":
            return self.send_error(403)
        if not path.is_file():
            return self.send_error(404)
        whole, span = path.read_bytes(), re.match(r"bytes=(\d+)-(\d*)", self.headers["Range"] or "")
        start, end = (int(span[1]), int(span[2] or len(whole)) + 1) if span else (0, len(whole))
        part = whole[start:end]
        self.send_response(206 if span else 200)
        self.send_header("Accept-Ranges", "bytes")
        self.send_header("Content-Length", str(len(part)))
        if span:
            self.send_header("Content-Range", f"bytes {start}-{start + len(part) - 1}/{len(whole)}")
        self.end_headers()
        if self.command == "GET":
            with (FOLDER / "sent.log").open("a") as log:
                print(len(part), file=log)
            with suppress(ConnectionError):
                self.wfile.write(part)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


if __name__ == "__main__":
    FOLDER, TOKEN = Path(sys.argv[1]), sys.argv[2]
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    print(server.server_port, flush=True)
    server.serve_forever()
