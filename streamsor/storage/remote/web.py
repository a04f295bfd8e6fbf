"""One HTTP request, on the session of fsspec's file system.

That file system's own calls are not used, because they report any failure to open as "not found",
and do not show which bytes of a file a reply holds.
"""

import html
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING
from urllib.parse import quote, unquote, urljoin, urlsplit

from streamsor.storage.remote.retry import ShortReplyError

if TYPE_CHECKING:
    from aiohttp import ClientResponse
    from fsspec.implementations.http import HTTPFileSystem

# (offset, size); a negative offset counts from the end, and None asks for the whole file.
Span = tuple[int, int] | None

_CONNECT_SECONDS = 30
_SILENT_SECONDS = 60  # how long a server may send nothing in the middle of a request
# The groups are the first byte sent, the last byte sent, and the length of the whole file.
_CONTENT_RANGE = re.compile(r"bytes[ =](?:(-?\d+)-(-?\d+)|\*)/(\d+)?")
_HREF = re.compile(r"""<a\s[^>]*?href=["']([^"']+)""", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class Reply:
    data: bytes
    length: int | None = None  # of the whole file, if the server told it
    ranged: bool = True  # False if the server cannot send part of a file
    page: bool = False  # a web page came, such as a folder's listing or a login form


def is_page(head: bytes) -> bool:
    return head[:256].lstrip().lower().startswith((b"<!doctype html", b"<html"))


def get(system: "HTTPFileSystem", url: str, span: Span, most: int | None) -> Reply:
    """The bytes of `span`, which are fewer only at the end of the file.

    Without a span the whole file is fetched, but no further than one byte past `most`.
    """
    from fsspec.asyn import sync

    reply = sync(system.loop, _get, system, url, span, most)
    if span is None or reply.length is None or not reply.ranged:
        return reply
    start = span[0] if span[0] >= 0 else max(reply.length + span[0], 0)
    size = min(span[1], reply.length - start)
    parts = [reply.data]
    done = len(reply.data)
    while done < size:  # a server may cap the size of its replies
        rest = (start + done, size - done)
        more = sync(system.loop, _get, system, url, rest, most=None).data
        if not more:
            raise ShortReplyError("a reply was cut short")
        parts.append(more)
        done += len(more)
    return Reply(data=b"".join(parts), length=reply.length)


async def _get(system: "HTTPFileSystem", url: str, span: Span, most: int | None) -> Reply:
    import aiohttp
    import yarl

    options = dict(system.kwargs)
    if "timeout" not in system.client_kwargs:
        # A limit on the whole request would end a long read that is going well.
        stalled = aiohttp.ClientTimeout(sock_connect=_CONNECT_SECONDS, sock_read=_SILENT_SECONDS)
        options.setdefault("timeout", stalled)
    if span:
        asked = f"{span[0]}-{sum(span) - 1}" if span[0] >= 0 else span[0]
        ranged = {"Range": f"bytes={asked}", "Accept-Encoding": "identity"}
        options["headers"] = dict(options.get("headers") or {}) | ranged
    # A signed URL's signature covers the query as it is written, so its escapes are left alone.
    address, mark, query = url.partition("#")[0].partition("?")
    query = quote(query, safe="%/:?@!$&'()*+,;=[]")
    target = yarl.URL(f"{system.encode_url(address)}{mark}{query}", encoded=True)
    async with (await system.set_session()).get(target, **options) as response:
        content_range = _CONTENT_RANGE.match(response.headers.get("Content-Range", ""))
        length = int(content_range[3]) if content_range and content_range[3] else None
        if span and response.status == 416:  # the span starts past the end of the file
            return Reply(data=b"", length=length)
        response.raise_for_status()
        if response.status not in (200, 203, 206):
            raise aiohttp.ClientResponseError(response.request_info, (), status=response.status)
        is_part = content_range or response.status == 206
        if not span or not is_part:
            return await _from_whole(response, span, most)
        data = await response.read()
    if content_range and content_range[1]:
        first, last = int(content_range[1]), int(content_range[2])
        last = last if length is None else min(last, length - 1)
        wanted = span[0]
        if wanted < 0:  # it counts from the end, so it can be checked only if the length is known
            wanted = first if length is None else length + wanted
        if max(first, 0) != max(wanted, 0):
            raise ShortReplyError("a reply held another part of the file than was asked for")
        if len(data) < last + 1 - first:
            raise ShortReplyError("a reply was cut short")
    return Reply(data=data[: span[1]], length=length)


async def _from_whole(response: "ClientResponse", span: Span, most: int | None) -> Reply:
    """Keep only `span` of a reply that holds the whole file."""
    offset, size = span or (0, None if most is None else most + 1)
    length = None if "Content-Encoding" in response.headers else response.content_length
    parts: list[bytes] = []
    seen = 0
    page = False
    async for part in response.content.iter_any():
        page |= not seen and is_page(part)
        if offset < 0:
            parts = [b"".join([*parts, part])[offset:]]
        else:
            parts.append(part[max(offset - seen, 0) :])
        seen += len(part)
        if size is not None and offset >= 0 and seen >= offset + size:
            break
    else:
        length = seen
    return Reply(data=b"".join(parts)[:size], length=length, ranged=False, page=page)


def linked_names(page: bytes, url: str) -> list[str]:
    """The files and folders that the listing of the folder `url` links to."""
    folder = urlsplit(url).path.rstrip("/") + "/"
    names = set()
    for link in _HREF.findall(page.decode(errors="replace")):
        path = unquote(urlsplit(urljoin(folder, html.unescape(link))).path)
        if path.startswith(unquote(folder)):
            names.add(path[len(unquote(folder)) :].rstrip("/"))
    return sorted(name for name in names if name and "/" not in name)
