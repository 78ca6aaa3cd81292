"""Stands in for a payment provider, for the Django and FastAPI examples: python payment_provider.py

Like a real one, it makes one charge for each Idempotency-Key, and answers a repeat as it did the first time.
"""

import json
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Provider(ThreadingHTTPServer):
    request_queue_size = 64

    def __init__(self, port):
        super().__init__(("127.0.0.1", port), Handler)
        self.charges = {}

    def charge(self, key, request):
        if request["card"] == "declined":
            return 402, {"error": "The card was declined."}
        return 200, self.charges.setdefault(key, {"id": f"ch_{key[:16]}", **request})


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    wbufsize = -1

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        status, answer = self.server.charge(self.headers["Idempotency-Key"], request)
        body = json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


if __name__ == "__main__":
    Provider(8100).serve_forever()
