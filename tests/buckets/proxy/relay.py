"""Passing requests on to the gateway and its replies back, with a thread for each link."""

import select
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import suppress

from network import Fault, Network, Request
from wire import Head, read_body, read_head, reply

REFUSALS = {
    Fault.INTERNAL_ERROR: ("500 Internal Server Error", "<Error><Code>InternalError</Code></Error>"),
    Fault.SLOW_DOWN: ("503 Slow Down", "<Error><Code>SlowDown</Code></Error>"),
    Fault.NO_SUCH_KEY: ("404 Not Found", "<Error><Code>NoSuchKey</Code></Error>"),
    Fault.WEB_PAGE: ("200 OK", "<html><body>Welcome</body></html>"),
    Fault.BARE_NOT_FOUND: ("404 Not Found", ""),
    Fault.ARCHIVED: ("403 Forbidden", "<Error><Code>InvalidObjectState</Code></Error>"),
    Fault.NOTHING_LISTED: ("200 OK", "<ListBucketResult><IsTruncated>false</IsTruncated></ListBucketResult>"),
    Fault.NOT_IMPLEMENTED: ("501 Not Implemented", "<Error><Code>NotImplemented</Code></Error>"),
}


class End:
    def __init__(self, link: socket.socket) -> None:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.link, self.stream = link, link.makefile("rb")

    def close(self) -> None:
        self.stream.close()
        self.link.close()


class Relay:
    def __init__(self, client: socket.socket, port: int, network: Network) -> None:
        self.client, self.port, self.network = End(client), port, network
        self.gateway: End | None = None

    def run(self) -> None:
        # Either side may hang up at any moment, and then the other is hung up on.
        with suppress(OSError, EOFError):
            while self.serve():
                pass
        self.client.close()
        if self.gateway:
            self.gateway.close()

    def serve(self) -> bool:
        """Handles one request, and says whether the link stays open."""
        head, message, request = self.receive()
        fault, held = self.network.admit(request)
        time.sleep(self.network.delay)
        if fault is Fault.CUT:
            return False
        if fault in REFUSALS and (fault is not Fault.NOT_IMPLEMENTED or "if-none-match" in head.fields):
            status, body = REFUSALS[fault]
            self.client.link.sendall(reply(status, "" if request.method == "HEAD" else body))
            return True
        try:
            if held:
                held.released.wait()
            answer, pieces = self.ask(message, request)
        finally:
            if held:
                held.ended.set()
        if fault is Fault.LOSE_REPLY:
            return False
        if fault is Fault.TEAR_REPLY:
            whole = answer.raw + b"".join(pieces)
            self.client.link.sendall(whole[: len(whole) // 2])
            return False
        self.client.link.sendall(answer.raw)
        for piece in pieces:
            self.network.down.carry(len(piece))
            request.fetched_bytes += len(piece)
            self.client.link.sendall(piece)
        return answer.fields.get("connection", "").lower() != "close"

    def receive(self) -> tuple[Head, list[bytes], Request]:
        """Takes in a whole request, so that it can outlast its sender."""
        head = read_head(self.client.stream)
        if head.fields.get("expect", "").lower() == "100-continue":
            self.client.link.sendall(b"HTTP/1.1 100 Continue\r\n\r\n")
        method, path = head.words[:2]
        bucket = path.split("?")[0].split("/")[1]
        request, message = Request(method, bucket, path[1 + len(bucket) :], head.fields.get("range", "")), [head.raw]
        for piece in read_body(self.client.stream, head):
            self.network.up.carry(len(piece))
            request.sent_bytes += len(piece)
            message.append(piece)
        return head, message, request

    def ask(self, message: list[bytes], request: Request) -> tuple[Head, Iterator[bytes]]:
        gateway = self.connect()
        for piece in message:
            gateway.link.sendall(piece)
        while (answer := read_head(gateway.stream)).words[1] == "100":
            pass
        request.status = int(answer.words[1])
        has_body = request.method != "HEAD" and request.status not in (204, 304)
        return answer, read_body(gateway.stream, answer) if has_body else iter(())

    def connect(self) -> End:
        """The gateway closes a link that has been idle for long, which the client must not take for a fault."""
        if self.gateway:
            poll = select.poll()
            poll.register(self.gateway.link, select.POLLIN)
            if not poll.poll(0):
                return self.gateway
            self.gateway.close()
        self.gateway = End(socket.create_connection(("127.0.0.1", self.port)))
        return self.gateway


def accept(listener: socket.socket, port: int, network: Network) -> None:
    while True:
        threading.Thread(target=Relay(listener.accept()[0], port, network).run, daemon=True).start()
