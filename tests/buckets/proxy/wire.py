"""As much of HTTP/1.1 as it takes to tell where a message ends. Its bytes pass unchanged, so signatures hold."""

from collections.abc import Iterator
from dataclasses import dataclass
from io import BufferedReader

PIECE = 256 << 10


@dataclass
class Head:
    raw: bytes
    #: Of the first line: the method and the target of a request, or the version and the status of a reply.
    words: list[str]
    fields: dict[str, str]


def read_line(stream: BufferedReader) -> bytes:
    line = stream.readline()
    if not line.endswith(b"\n"):
        raise EOFError
    return line


def read_head(stream: BufferedReader) -> Head:
    lines = [read_line(stream)]
    while lines[-1] != b"\r\n":
        lines.append(read_line(stream))
    fields = (line.decode("latin-1").partition(":") for line in lines[1:-1])
    words = lines[0].decode("latin-1").split()
    return Head(b"".join(lines), words, {name.lower(): value.strip() for name, _, value in fields})


def read_exactly(stream: BufferedReader, length: int) -> Iterator[bytes]:
    while length:
        piece = stream.read1(min(length, PIECE))
        if not piece:
            raise EOFError
        length -= len(piece)
        yield piece


def read_body(stream: BufferedReader, head: Head) -> Iterator[bytes]:
    if head.fields.get("transfer-encoding", "").lower() != "chunked":
        yield from read_exactly(stream, int(head.fields.get("content-length", 0)))
        return
    while length := int((line := read_line(stream)).split(b";")[0], 16):
        yield line
        yield from read_exactly(stream, length + 2)
    yield line
    while line != b"\r\n":
        yield (line := read_line(stream))


def reply(status: str, body: str = "", fields: str = "") -> bytes:
    return f"HTTP/1.1 {status}\r\n{fields}Content-Length: {len(body)}\r\n\r\n{body}".encode()
