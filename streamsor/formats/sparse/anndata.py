"""What an AnnData file says about its matrix, whether that is sparse or dense."""

from collections.abc import Callable

from streamsor.sources.catalog import Catalog
from streamsor.sources.source import Source


def mark_logged(catalog: Catalog, has: Callable[[str], bool]) -> None:
    """scanpy's `log1p` leaves `uns/log1p` behind. It does not tell of the layers, or of `raw`."""
    entry = catalog.entries.get("X")
    if entry is None or (build := entry.build) is None:
        return

    def marked() -> Source:
        source = build()
        source.traits.logged = has("uns/log1p")
        return source

    entry.build = marked
