"""The HTTP session behind fsspec: it waits for a busy server, and leaves nothing open."""

import asyncio
import email.utils
import random
import time
from typing import Any

import aiohttp

_BUSY = (429, 502, 503, 504)
# Seconds before each new try. Each is stretched by up to half, so that workers do not come back together.
_BACKOFF = (0.5, 1.0, 2.0, 4.0, 8.0)
_LONGEST_WAIT = 120.0  # seconds in all, for one request
# A file is asked for several times over, so for this many seconds after giving up on it there is one try.
_IMPATIENT_FOR = 60.0
# aiohttp's own limit is on the whole answer, which would cut off a long download.
_TIMEOUT = aiohttp.ClientTimeout(total=None, sock_connect=30, sock_read=300)


async def open_session(**options: Any) -> aiohttp.ClientSession:
    return aiohttp.ClientSession(middlewares=[_Patience()], timeout=_TIMEOUT, **options)


class _Patience:
    """An aiohttp middleware that repeats a request while the server is busy."""

    def __init__(self) -> None:
        # By URL: until when it is impatient, until when the server wants no request, and the message.
        self._given_up: dict[str, tuple[float, float, str]] = {}

    async def __call__(
        self, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        url, start = str(request.url), time.monotonic()
        self._given_up = {key: entry for key, entry in self._given_up.items() if max(entry[:2]) > start}
        earlier = self._given_up.get(url)
        if earlier and start < earlier[1]:
            raise OSError(earlier[2])
        tries, waited = 0, 0.0
        while (response := await send(request)).status in _BUSY:
            response.release()
            asked = _retry_after(response)
            tries += 1
            if earlier:
                raise OSError(earlier[2])
            if tries > len(_BACKOFF) or waited + asked > _LONGEST_WAIT:
                message, now = _explain(response, tries, waited, asked), time.monotonic()
                self._given_up[url] = (now + _IMPATIENT_FOR, now + min(asked, _LONGEST_WAIT), message)
                raise OSError(message)
            wait = max(asked, _BACKOFF[tries - 1] * random.uniform(1, 1.5))
            await asyncio.sleep(wait)
            waited += wait
        self._given_up.pop(url, None)
        return response


def _retry_after(response: aiohttp.ClientResponse) -> float:
    """The seconds that the server asks for, as a number or a date; 0 if it does not say."""
    text = response.headers.get("Retry-After", "").strip()
    if text.isascii() and text.replace(".", "", 1).isdecimal():
        return float(text)
    then, now = (email.utils.parsedate_tz(date) for date in (text, response.headers.get("Date", "")))
    if then is None:
        return 0.0
    # By the server's own clock, if it tells it.
    return max(email.utils.mktime_tz(then) - (email.utils.mktime_tz(now) if now else time.time()), 0.0)


def _explain(response: aiohttp.ClientResponse, tries: int, waited: float, asked: float) -> str:
    answer = f"the server answered {response.status} {response.reason or ''}".rstrip()
    if tries > 1:
        answer += f", {tries} times in {waited:.0f} s"
    if asked:
        answer += f", and asks for a wait of {asked:.0f} s"
    return f"{answer}; run again later, or with fewer workers"
