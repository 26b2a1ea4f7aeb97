"""Listen on loopback; print the port, then the path, logger and message of each error."""

import gzip
import json
from http.server import BaseHTTPRequestHandler, HTTPServer


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        envelope = gzip.decompress(self.rfile.read(int(self.headers["Content-Length"])))
        event = json.loads(envelope.splitlines()[2])
        print(f"{self.path} {event['logger']}: {event['logentry']['formatted']}")
        self.send_response_only(200)
        self.end_headers()


server = HTTPServer(("127.0.0.1", 0), Receiver)
print(server.server_port)
server.serve_forever()
