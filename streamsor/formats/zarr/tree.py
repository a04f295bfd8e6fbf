"""The groups and arrays of a Zarr store, as their metadata documents describe them.

The documents are parsed here because zarr-python parses every member when it lists a group, so
one member that it cannot parse would hide all the others.
"""

import json
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from streamsor.formats.sparse.group import ARRAYS, is_marked
from streamsor.formats.zarr.store import METADATA, Store
from streamsor.storage.buffers import Buffers
from streamsor.storage.remote.retry import ServerError

_MAX_DEPTH = 16  # of nested groups; the limit also ends a loop of symbolic links
_NOT_NODES = (*METADATA, ".zattrs", ".zmetadata")


@dataclass(frozen=True)
class Node:
    """A group or an array, or a path whose metadata cannot be read."""

    # As in Zarr 3, the attributes are under "attributes". Zarr 2's `.zattrs` is put there too.
    document: dict[str, Any] = field(default_factory=dict)
    fault: str | None = None  # why the metadata cannot be read, as the end of a sentence

    @property
    def attrs(self) -> dict[str, Any]:
        attrs = self.document.get("attributes")
        return attrs if isinstance(attrs, dict) else {}

    @property
    def is_group(self) -> bool:
        is_array = "shape" in self.document or self.document.get("node_type") == "array"
        return not (is_array or self.fault)

    @property
    def is_sparse(self) -> bool:
        return self.is_group and is_marked(self.attrs.get)


class _UnreadableError(Exception):
    """A metadata document that is there and cannot be used."""


class Tree:
    """The nodes of a store, each read when it is first needed. `root` is None if it is no Zarr."""

    def __init__(self, store: Store):
        self.store = store
        self.version = 3  # tried first
        self.listed = True  # False once a group's members could not be listed
        self._nodes: dict[str, Node | None] = {}
        self._consolidated: dict[str, Node] = {}
        refusal = None
        try:
            self.root = self.node("")
        except ServerError as error:
            if not error.refused:
                raise
            # A bucket that may not be listed answers "forbidden" for a key that it does not have.
            # So the refusal is raised only if Zarr 2's metadata is not there either.
            self.root = None
            refusal = error
        if self.root is None:
            self.version = 2
            self._nodes = {}
            self.root = self.node("")
        if self.root is None and refusal:
            raise refusal
        if self.root and self.root.is_group:
            # If the consolidated metadata is unusable, each member's own documents are read.
            with suppress(_UnreadableError, AttributeError, KeyError, TypeError):
                self._consolidated = self._read_consolidated(self.root)

    def node(self, path: str) -> Node | None:
        if path in self._consolidated:
            return self._consolidated[path]
        if path not in self._nodes:
            read = self._read_v3 if self.version == 3 else self._read_v2
            try:
                self._nodes[path] = read(f"{path}/" if path else "")
            except _UnreadableError as error:
                self._nodes[path] = Node(fault=str(error))
        return self._nodes[path]

    def walk(self, path: str = "", depth: int = 0) -> Iterator[tuple[str, Node]]:
        """Each array, sparse group and unreadable node below the group `path`."""
        prefix = f"{path}/" if path else ""
        if self._consolidated:
            paths = [each for each in self._consolidated if each.rpartition("/")[0] == path]
        else:
            names = self.store.names(path)
            self.listed &= names is not None
            paths = [prefix + name for name in names or () if name not in _NOT_NODES]
            if self.store.parallel > 1:  # fetch the documents together, for the loop below
                with ThreadPoolExecutor(self.store.parallel) as pool:
                    list(pool.map(self.node, paths))
        if path and all(prefix + name in paths for name in ARRAYS):  # sparse, though not marked
            yield path, self.node(path) or Node()
            return
        for each in paths:
            if (node := self.node(each)) is None:
                continue
            if not node.is_group or node.is_sparse:
                yield each, node
            elif depth < _MAX_DEPTH:
                yield from self.walk(each, depth + 1)

    def _read_v3(self, prefix: str) -> Node | None:
        document = self._document(prefix + "zarr.json")
        if document is not None and document.get("node_type") not in ("array", "group"):
            raise _UnreadableError(_damaged(prefix + "zarr.json", "it names no kind of node"))
        return None if document is None else Node(document=document)

    def _read_v2(self, prefix: str) -> Node | None:
        refusal = None
        try:
            document = self._document(prefix + ".zarray")
        except ServerError as error:
            if not error.refused:
                raise
            # As at the root, a refusal may only mean that the key is absent, as it is in a group.
            document = None
            refusal = error
        if document is not None and "shape" not in document:
            raise _UnreadableError(_damaged(prefix + ".zarray", "it gives no shape"))
        if document is None and (document := self._document(prefix + ".zgroup")) is None:
            if refusal:
                raise refusal
            return None
        return Node(document=document | {"attributes": self._document(prefix + ".zattrs") or {}})

    def _document(self, key: str) -> dict[str, Any] | None:
        try:
            data = self.store.get(key, Buffers())
            document = None if data is None else json.loads(data.tobytes())
        except PermissionError:
            raise _UnreadableError(f"may not be read; check the owner and mode of {key}") from None
        except json.JSONDecodeError as error:
            raise _UnreadableError(_damaged(key, f"it is not JSON: {error.msg}")) from None
        except UnicodeDecodeError:
            raise _UnreadableError(_damaged(key, "it is not text")) from None
        if data is not None and not isinstance(document, dict):
            raise _UnreadableError(_damaged(key, "it is not a JSON object"))
        return document

    def _read_consolidated(self, root: Node) -> dict[str, Node]:
        """The root's copy of every node's metadata, which spares a listing and many requests."""
        if self.version == 3:
            return dict(_inline(root.document, prefix=""))
        try:
            documents = (self._document(".zmetadata") or {})["metadata"]
        except ServerError as error:
            if error.refused:
                return {}
            raise
        nodes = {}
        for key, document in documents.items():
            path, _, name = key.rpartition("/")
            if path and name in METADATA:
                attrs = documents.get(f"{path}/.zattrs", {})
                nodes[path] = Node(document=document | {"attributes": attrs})
        return nodes


def _inline(group: dict[str, Any], prefix: str) -> Iterator[tuple[str, Node]]:
    """The nodes that Zarr 3 consolidates inside a group's document, at any depth."""
    for path, document in (group.get("consolidated_metadata") or {}).get("metadata", {}).items():
        yield prefix + path, Node(document=document)
        yield from _inline(document, f"{prefix}{path}/")


def _damaged(key: str, reason: str) -> str:
    return f"has damaged metadata in {key} ({reason}); restore that from a good copy"
