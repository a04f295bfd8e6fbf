"""The parts of an fsspec URL, which may be a chain such as `zip://a.h5::https://host/b.zip`."""

import posixpath
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import quote, unquote

_WEB = ("http", "https")
_CACHES = {"simplecache", "filecache", "blockcache", "cached"}
# The "::" between two links. An IPv6 address or a query may hold "::" too, so it counts only if a
# protocol follows.
_JOINT = re.compile(r"::(?=[a-zA-Z][\w+.-]*(?:://|::))")
# The "//user:password@" of a URL. A password may hold any character, even a slash, but digits
# alone between a colon and a slash are a port.
_LOGIN = re.compile(r"//(?:[^/?#]*|[^/?#:\[]*:(?!\d*[/?#]|:)[^@]*)@")
_QUERY_IN_TEXT = re.compile(r"(?<=\S)\?[^\s'\"]+")
_SHORTEST_SECRET = 4  # blanking out shorter values would garble the rest of a message


@dataclass(frozen=True, kw_only=True)
class _Link:
    """One link of a chain. A plain URL is a chain of one link."""

    protocol: str
    host: str = ""  # with any user and password
    path: str | None = None  # None for a bare protocol, such as a cache
    query: str = ""  # with its question mark

    @classmethod
    def of(cls, text: str) -> "_Link":
        protocol, found, rest = text.partition("://")
        if not found:
            return cls(protocol=protocol)
        if protocol.lower() not in _WEB:
            path, mark, query = rest.partition("?")
            # Outside HTTP a question mark may be part of a name, so a query must have a "=".
            if "=" not in query:
                return cls(protocol=protocol, path=rest)
            return cls(protocol=protocol, path=path, query=mark + query)
        address, mark, query = rest.partition("#")[0].partition("?")
        host, slash, path = address.partition("/")
        return cls(protocol=protocol, host=host, path=slash + path, query=mark + query)

    def __str__(self) -> str:
        if self.path is None:
            return self.protocol
        return f"{self.protocol}://{self.host}{self.path}{self.query}"

    @property
    def web(self) -> bool:
        return self.protocol.lower() in _WEB


def _links(url: str) -> list[_Link]:
    return [_Link.of(text) for text in _JOINT.split(url)]


def _innermost(links: list[_Link]) -> int:
    """The index of the link that names the file itself, and not a cache or an archive of it."""
    return next(i for i, link in enumerate(links) if link.path is not None)


def is_web(url: str) -> bool:
    """Whether this is an HTTP address with no cache or archive before it."""
    return url.partition("://")[0].lower() in _WEB


def uses_web(url: str) -> bool:
    return any(link.web for link in _links(url))


def uncached(url: str, options: Mapping[str, Any] | None) -> tuple[str, dict[str, Any]] | None:
    """The same chain and options without its caches, or None if it has none."""
    links = _links(url)
    kept = [link for link in links if link.protocol not in _CACHES]
    if len(kept) in (0, len(links)):
        return None
    # fsspec gives an option that is named after a protocol to that link, and all other options to
    # the first link. If that link is a cache, those others go with it.
    names = {link.protocol for link in kept} if kept[0] != links[0] else set(options or ())
    given = {name: value for name, value in (options or {}).items() if name in names - _CACHES}
    return "::".join(map(str, kept)), given


def shown(url: str) -> str:
    """`url` without its user, password and query."""
    bare = _LOGIN.sub("//", url).partition("?")[0]
    return bare.partition("#")[0] if is_web(url) else bare


def scrubbed(text: str, url: str, options: Mapping[str, Any] | None) -> str:
    """A library's `text` without anything from `url` or `options` that could be a secret."""
    text = _QUERY_IN_TEXT.sub("", _LOGIN.sub("//", text))
    logins = [part for login in _LOGIN.findall(url) for part in login[2:-1].split(":", 1)]
    values = [pair.split("=", 1)[-1] for pair in url.partition("?")[2].split("&")]
    given = [*logins, *values, *_texts(options)]
    forms = {form for each in given for form in (each, unquote(each), quote(each, safe=""))}
    for secret in sorted(forms, key=len, reverse=True):
        if len(secret) >= _SHORTEST_SECRET:
            text = text.replace(secret, "***")
    return text


def _texts(value: object) -> Iterator[str]:
    """Every string in `value`, however deeply it is nested."""
    if isinstance(value, str | bytes):
        whole = value if isinstance(value, str) else value.decode(errors="replace")
        yield from (whole, *whole.split())  # "Bearer" and its token may be quoted apart
    elif isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(each)


def child(url: str, key: str) -> str:
    """The URL of `key` in the folder `url`."""
    links = _links(url)
    link = links[at := _innermost(links)]
    folder = (link.path or "").rstrip("/") + "/" if link.path or link.web else ""
    links[at] = replace(link, path=folder + (quote(key) if link.web else key))
    return "::".join(map(str, links))


def sibling(url: str, name: str) -> str:
    """The URL of the file that `name` points to from the folder that holds `url`."""
    links = _links(url)
    link = links[at := _innermost(links)]
    folder = posixpath.dirname((link.path or "").rstrip("/"))
    if link.web:
        path = posixpath.normpath(posixpath.join(folder or "/", quote(name)))
        links[at] = replace(link, path=path)
    else:
        in_archive = at < len(links) - 1
        # Outside an archive, a path starts with a bucket or a host, which ".." must not leave.
        top, _, below = ("", "", folder) if in_archive else folder.partition("/")
        path = top + posixpath.normpath(posixpath.join("/" + below, name))
        # An S3 version names one object, so it does not carry over to another.
        query = "" if link.query.startswith("?versionId=") else link.query
        links[at] = replace(link, path=path[1:] if in_archive else path, query=query)
    return "::".join(map(str, links))
