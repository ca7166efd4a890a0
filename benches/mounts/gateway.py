"""The Ceph gateway and the proxy of tests/buckets, each for as long as an `ExitStack` lasts."""

import json
import os
import re
import subprocess
import sys
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import Any
from urllib.parse import quote

from machine import Word, run

TESTS = Path(__file__).resolve().parents[2] / "tests/buckets"


class Server:
    """A program that speaks lines of JSON, and ends with its input."""

    def __init__(self, cleanup: ExitStack, *words: Word) -> None:
        command, pipe = [str(word) for word in words], subprocess.PIPE
        # In a session of its own it outlasts Ctrl-C, so that the mounts can still be ended.
        process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, start_new_session=True)
        self.process = cleanup.enter_context(process)

    def hear(self) -> Any:
        assert self.process.stdout
        return json.loads(self.process.stdout.readline() or sys.exit(f"{self.process.args!r} has ended"))

    def order(self, name: str, **arguments: object) -> Any:
        print(json.dumps([name, arguments]), file=self.process.stdin, flush=True)
        return self.hear()


class Gateway:
    def __init__(self, directory: Path, cleanup: ExitStack) -> None:
        script = "import json, os, sys; print(json.dumps(dict(os.environ)), flush=True); sys.stdin.read()"
        server = Server(cleanup, "env", f"TMPDIR={directory}", TESTS / "gateway", sys.executable, "-c", script)
        self.environment: dict[str, str] = server.hear()
        self.endpoint, self.region = self.environment["AWS_ENDPOINT_URL"], self.environment["AWS_REGION"]
        self.key, self.secret = self.environment["AWS_ACCESS_KEY_ID"], self.environment["AWS_SECRET_ACCESS_KEY"]
        self.proxy = Server(cleanup, sys.executable, "-B", TESTS / "proxy", self.endpoint)
        self.proxied: str = self.proxy.hear()
        self.numbers = count()

    def client(self, endpoint: str) -> list[str]:
        """The start of a command that knows of this gateway at `endpoint`, and of no other server or account."""
        keys = [f"AWS_ACCESS_KEY_ID={self.key}", f"AWS_SECRET_ACCESS_KEY={self.secret}"]
        place = [f"AWS_ENDPOINT_URL={endpoint}", f"AWS_REGION={self.region}"]
        return ["env", "-i", f"PATH={os.environ['PATH']}", *place, *keys]

    def curl(self, *words: Word) -> str:
        signature = ["--aws-sigv4", f"aws:amz:{self.region}:s3", "--user", f"{self.key}:{self.secret}"]
        signature += ["--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]
        return run("curl", "-q", "--no-progress-meter", "--fail", "--noproxy", "*", *signature, *words)

    def new_bucket(self) -> str:
        name = f"bench-{next(self.numbers)}"
        self.curl("--request", "PUT", f"{self.endpoint}/{name}")
        return name

    def objects(self, bucket: str, prefix: str) -> dict[str, int]:
        """The size of each by its name."""
        found: dict[str, int] = {}
        while True:
            query = f"marker={quote(max(found, default=''), safe='')}&prefix={quote(prefix, safe='')}"
            page = self.curl(f"{self.endpoint}/{bucket}?{query}")
            found |= {name: int(size) for name, size in re.findall(r"<Key>(.*?)</Key>.*?<Size>(\d+)</Size>", page)}
            if "<IsTruncated>true" not in page:
                return found

    def empty(self, bucket: str) -> None:
        if names := self.objects(bucket, ""):
            self.curl("--parallel", "--request", "DELETE", *(f"{self.endpoint}/{bucket}/{name}" for name in names))
