"""The parts of an fsspec URL, which may be a chain such as `zip://a.h5::https://host/b.zip`."""

import posixpath
import re
from dataclasses import dataclass, replace
from urllib.parse import quote

_WEB = ("http", "https")
# An IPv6 address and a query may hold "::" too, so a link must start with a protocol.
_JOINT = re.compile(r"::(?=[a-zA-Z][\w+.-]*(?:://|::))")


@dataclass(frozen=True)
class _Link:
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
            # Elsewhere a question mark may be part of a name.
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


def sibling(url: str, name: str) -> str:
    """The URL of the file that `name` points to from the folder that holds `url`."""
    links = _links(url)
    at = next(i for i, link in enumerate(links) if link.path is not None)
    link = links[at]
    folder = posixpath.dirname(link.path or "")
    if link.web:
        path = posixpath.normpath(posixpath.join(folder or "/", quote(name)))
        links[at] = replace(link, path=path)
    else:
        # The first part is a bucket or a host, which ".." must not leave, unless in an archive.
        top, _, below = folder.partition("/") if at == len(links) - 1 else ("", "", folder)
        path = top + posixpath.normpath(posixpath.join("/" + below, name))
        # A version belongs to one object.
        query = "" if link.query.startswith("?versionId=") else link.query
        links[at] = replace(link, path=path if at == len(links) - 1 else path[1:], query=query)
    return "::".join(map(str, links))
