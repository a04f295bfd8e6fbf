"""One HTTP request, on the session of fsspec's file system.

That file system's own calls report any failure to open as "not found", and do not show which
bytes of a file a reply holds.
"""

import html
import re
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, unquote, urljoin, urlsplit

from streamsor.storage.remote.retry import ShortReplyError

# (offset, size); a negative offset counts from the end, and None asks for the whole value.
Span = tuple[int, int] | None

_CONNECT_SECONDS, _SILENT_SECONDS = 30, 60
_CONTENT_RANGE = re.compile(r"bytes[ =](?:(-?\d+)-(-?\d+)|\*)/(\d+)?")
_HREF = re.compile(r"""<a\s[^>]*?href=["']([^"']+)""", re.IGNORECASE)


@dataclass(frozen=True)
class Reply:
    data: bytes
    length: int | None = None  # of the whole file, if the server told it
    ranged: bool = True  # False if the server cannot send part of a file
    page: bool = False  # a web page came, such as a folder's listing or a login form


def is_page(head: bytes) -> bool:
    return head[:256].lstrip().lower().startswith((b"<!doctype html", b"<html"))


def get(system: Any, url: str, span: Span, most: int | None) -> Reply:
    """The bytes of `span`, fewer only at the file's end. A whole file stops soon after `most`."""
    from fsspec.asyn import sync

    reply = sync(system.loop, _get, system, url, span, most)
    if span is None or reply.length is None or not reply.ranged:
        return reply
    start = span[0] if span[0] >= 0 else max(reply.length + span[0], 0)
    size, parts = min(span[1], reply.length - start), [reply.data]
    done = len(reply.data)
    while done < size:  # a server may cap the size of its replies
        more = sync(system.loop, _get, system, url, (start + done, size - done), None).data
        if not more:
            raise ShortReplyError("a reply was cut short")
        parts.append(more)
        done += len(more)
    return Reply(data=b"".join(parts), length=reply.length)


async def _get(system: Any, url: str, span: Span, most: int | None) -> Reply:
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
    # A signature covers the query as it is written, so its escapes are left alone.
    address, mark, query = url.partition("#")[0].partition("?")
    query = quote(query, safe="%/:?@!$&'()*+,;=[]")
    target = yarl.URL(f"{system.encode_url(address)}{mark}{query}", encoded=True)
    async with (await system.set_session()).get(target, **options) as response:
        told = _CONTENT_RANGE.match(response.headers.get("Content-Range", ""))
        length = int(told[3]) if told and told[3] else None
        if span and response.status == 416:
            return Reply(data=b"", length=length)
        response.raise_for_status()
        if response.status not in (200, 203, 206):
            raise aiohttp.ClientResponseError(response.request_info, (), status=response.status)
        if not span or not (told or response.status == 206):
            return await _from_whole(response, span, most)
        data = await response.read()
    if told and told[1]:
        first, last = int(told[1]), int(told[2])
        last = last if length is None else min(last, length - 1)
        wanted = span[0] if span[0] >= 0 else first if length is None else length + span[0]
        if max(first, 0) != max(wanted, 0):
            raise ShortReplyError("a reply held another part of the file than was asked for")
        if len(data) < last + 1 - first:
            raise ShortReplyError("a reply was cut short")
    return Reply(data=data[: span[1]], length=length)


async def _from_whole(response: Any, span: Span, most: int | None) -> Reply:
    """Keep only `span` of a reply that holds the whole file."""
    offset, size = span or (0, None if most is None else most + 1)
    length = None if "Content-Encoding" in response.headers else response.content_length
    parts: list[bytes] = []
    seen, page = 0, False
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
