"""Serve one file on loopback with range requests, and print the port."""

import http.server
import sys
from pathlib import Path


class Ranges(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        content = Path(sys.argv[1]).read_bytes()
        first, last = map(int, self.headers.get("Range", f"bytes=0-{len(content)}")[6:].split("-"))
        self.send_response(206 if "Range" in self.headers else 200)
        self.send_header("Content-Length", str(len(part := content[first : last + 1])))
        self.end_headers()
        self.wfile.write(part)


if __name__ == "__main__":
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Ranges)
    print(server.server_port, flush=True)
    server.serve_forever()
