"""Who may ask what, and how often."""

import base64
import hmac
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

from hadvise.api.cluster import RequestError
from hadvise.common.rate_limiter import RateLimiter
from hadvise.config.tokens import Role

MAX_CLIENTS = 50_000
# How many may come at once, and how many a second after that: from one node, or one address.
RATES = {
    "report": (40, 15),
    "locate": (2000, 500),
    "other": (100, 20),
    "anonymous": (20, 2),
}


@dataclass(frozen=True)
class Token:
    role: Role
    name: str
    """Of its file. The log shows it, so each operator can be given a token of their own."""
    secret: str = field(repr=False)


def _presented(authorization: str, *, reading: bool) -> bytes:
    scheme, _, value = authorization.partition(" ")
    if scheme.lower() == "bearer":
        return value.strip().encode(errors="surrogatepass")
    # A browser sends its password unasked, whichever site made the request. So it can only read.
    if scheme.lower() == "basic" and reading:
        try:
            return base64.b64decode(value).partition(b":")[2]
        except ValueError:
            pass
    return b""


class AccessControl:
    def __init__(self, tokens: Sequence[Token]) -> None:
        self._tokens = tokens
        self._limiters: OrderedDict[tuple[str, Hashable], RateLimiter] = OrderedDict()

    def identify(self, method: str, authorization: str) -> Token | None:
        presented = _presented(authorization, reading=method in ("GET", "HEAD"))
        matches = (t for t in self._tokens if hmac.compare_digest(presented, t.secret.encode()))
        return next(matches, None)

    def count(self, kind: str, client: Hashable, now: float) -> None:
        limiter = self._limiters.pop((kind, client), None) or RateLimiter(*RATES[kind])
        self._limiters[kind, client] = limiter
        if len(self._limiters) > MAX_CLIENTS:
            self._limiters.popitem(last=False)
        if limiter.take(now) is None:
            raise RequestError(429, f"too many requests. The limit is {RATES[kind][1]} a second")
