"""Finds out whether a URL is a file or a Zarr store, which its server does not say."""

import re
from contextlib import closing, suppress
from dataclasses import dataclass, replace

from streamsor.formats.format import HEAD_BYTES
from streamsor.formats.refusals import is_text
from streamsor.formats.video.signature import Y4M_MAGIC
from streamsor.formats.zarr.store import RemoteStore
from streamsor.formats.zarr.tree import Tree
from streamsor.storage.location import Location
from streamsor.storage.remote.file import page_error
from streamsor.storage.remote.retry import ServerError
from streamsor.storage.remote.web import Reply, is_page

# The name of a store's metadata file, where it ends the URL in a `ServerError`'s message.
_METADATA_KEY = re.compile(r"/(zarr\.json|\.zarray|\.zgroup)(?=: )")


@dataclass(frozen=True, kw_only=True)
class FileAtUrl:
    location: Location  # ready for reads at any offset
    head: bytes | None = None  # the file's first bytes, if they need not be fetched again


def probe_url(location: Location) -> FileAtUrl | Tree:
    """The file at the URL, or the tree of the Zarr store there.

    One request without retries settles the usual case of a binary file. Failing that, the URL is
    tried as a store, and then as a file again, to find the error that tells the user most.
    """
    if not str(location).endswith(("/", ".zarr")) and (file := _binary_file(location)):
        return file
    store_failure = None
    try:
        tree = Tree(RemoteStore(location))
    except ServerError as error:
        # The URL may be a file's, for which the name of a Zarr key would only mislead.
        store_failure = ServerError(_METADATA_KEY.sub("", str(error), count=1))
        store_failure.refused = error.refused
    else:
        if tree.root:
            return tree
    return _any_file(location, store_failure)


def _binary_file(location: Location) -> FileAtUrl | None:
    start = None
    with suppress(ServerError, FileNotFoundError):
        start = _fetch_head(location, once=True)
    if start is None or not _is_data(start):
        return None
    if start.ranged:
        location = replace(location, length=start.length)
    return FileAtUrl(location=location.seekable(), head=start.data)


def _any_file(location: Location, store_failure: ServerError | None) -> FileAtUrl:
    """The file at a URL that is no store, or that failed as one with `store_failure`."""
    # A server that has just failed through every retry is not waited for a second time.
    retries_spent = store_failure is not None and not store_failure.refused
    try:
        start = _fetch_head(location, once=retries_spent)
    except (ServerError, FileNotFoundError) as error:
        # A folder's own URL may well be absent or refused, so its metadata's failure says more.
        raise store_failure or error from None
    if store_failure and not _is_data(start):
        raise store_failure
    if start.page or is_page(start.data):
        raise page_error(str(location))
    return FileAtUrl(location=location.seekable())


def _fetch_head(location: Location, *, once: bool) -> Reply:
    with closing(location.server()) as server:
        return server.get(span=(0, HEAD_BYTES), once=once)


def _is_data(start: Reply) -> bool:
    """Whether a reply is the start of a binary file, and not of a folder's listing."""
    return not (start.page or is_text(start.data)) or start.data.startswith(Y4M_MAGIC)
