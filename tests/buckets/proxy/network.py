"""What the proxy has been told to do to requests, and what it has seen of them."""

import threading
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from enum import Enum
from typing import Any


class Fault(Enum):
    #: The link closes, and the gateway never gets the request.
    CUT = "cut"
    #: The request waits for `deliver`, and then reaches the gateway even if its sender has gone.
    HOLD = "hold"
    #: The gateway does as asked, and the link closes before its reply, or in the middle of it.
    LOSE_REPLY = "lose-reply"
    TEAR_REPLY = "tear-reply"
    #: The proxy answers 500, 503, 404, or 200 with a page.
    INTERNAL_ERROR = "internal-error"
    SLOW_DOWN = "slow-down"
    NO_SUCH_KEY = "no-such-key"
    WEB_PAGE = "web-page"
    #: The proxy answers 404 without a body, 403 as for an object in an archive class, or with an empty listing.
    BARE_NOT_FOUND = "bare-not-found"
    ARCHIVED = "archived"
    NOTHING_LISTED = "nothing-listed"
    #: The proxy answers 501 to a write with a condition, and passes other requests on.
    NOT_IMPLEMENTED = "not-implemented"


@dataclass
class Request:
    method: str
    bucket: str
    #: The path after the bucket, with the query.
    target: str
    range: str
    fault: str | None = None
    #: The gateway's, once it has answered.
    status: int | None = None
    #: Of the bodies.
    sent_bytes: int = 0
    fetched_bytes: int = 0


@dataclass
class Rule:
    fault: Fault
    bucket: str | None
    methods: Sequence[str]
    under: str
    every: int
    met: int = 0
    struck: set[tuple[str, ...]] = field(default_factory=set)

    def strikes(self, request: Request) -> bool:
        if self.bucket not in (None, request.bucket) or self.under not in request.target:
            return False
        if self.methods and request.method not in self.methods:
            return False
        if self.every == 1:
            return True
        self.met += 1
        name = (request.method, request.bucket, request.target, request.range)
        if self.met % self.every or name in self.struck:
            return False
        self.struck.add(name)
        return True


@dataclass
class Held:
    request: Request
    released: threading.Event = field(default_factory=threading.Event)
    ended: threading.Event = field(default_factory=threading.Event)


class Line:
    """One direction of all links together."""

    #: So that the time by which a thread oversleeps is not lost to the line.
    SLACK = 0.01

    def __init__(self) -> None:
        self.bytes_a_second: float | None = None
        self.lock, self.free_at = threading.Lock(), 0.0

    def carry(self, length: int) -> None:
        if rate := self.bytes_a_second:
            with self.lock:
                now = time.monotonic()
                self.free_at = arrival = max(self.free_at, now - self.SLACK) + length / rate
            time.sleep(max(arrival - now, 0))


class Network:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.rules: list[Rule] = []
        self.requests: list[Request] = []
        self.waiting: list[Held] = []
        self.delay, self.up, self.down = 0.0, Line(), Line()

    def admit(self, request: Request) -> tuple[Fault | None, Held | None]:
        with self.lock:
            self.requests.append(request)
            fault = next((rule.fault for rule in self.rules if rule.strikes(request)), None)
            request.fault = fault.value if fault else None
            if fault is not Fault.HOLD:
                return fault, None
            self.waiting.append(Held(request))
            return fault, self.waiting[-1]

    def hinder(
        self, fault: str, bucket: str | None = None, methods: Sequence[str] = (), under: str = "", every: int = 1
    ) -> None:
        """Adds a rule, after the others. With `every`, it strikes one request in so many, and none of them twice."""
        with self.lock:
            self.rules.append(Rule(Fault(fault), bucket, methods, under, every))

    def mend(self) -> None:
        """Drops the rules. Requests that are held stay so."""
        with self.lock:
            self.rules.clear()

    def held(self) -> list[dict[str, Any]]:
        with self.lock:
            return [asdict(held.request) for held in self.waiting]

    def deliver(self) -> list[dict[str, Any]]:
        """Lets the held requests go in the order that they came, and returns them when the gateway has answered."""
        with self.lock:
            waiting, self.waiting = self.waiting, []
        for held in waiting:
            held.released.set()
            held.ended.wait()
        return [asdict(held.request) for held in waiting]

    def shape(self, delay: float = 0, bytes_a_second: float | None = None) -> None:
        """Adds `delay` seconds to each request, and limits each direction."""
        self.delay, self.up.bytes_a_second, self.down.bytes_a_second = delay, bytes_a_second, bytes_a_second

    def log(self) -> list[dict[str, Any]]:
        with self.lock:
            return [asdict(request) for request in self.requests]

    def counts(self) -> dict[str, Counter[str]]:
        """For each bucket: `requests`, those of each method under its name, `sent_bytes` and `fetched_bytes`."""
        counts: dict[str, Counter[str]] = defaultdict(Counter)
        with self.lock:
            for request in self.requests:
                counts[request.bucket].update(
                    {request.method: 1}, requests=1, sent_bytes=request.sent_bytes, fetched_bytes=request.fetched_bytes
                )
        return counts

    def forget(self) -> None:
        """Starts the log and the counts afresh."""
        with self.lock:
            self.requests.clear()
