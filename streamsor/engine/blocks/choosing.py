"""Chooses the feed that suits a source."""

from streamsor.engine.blocks.source_feed import SourceFeed
from streamsor.engine.blocks.sparse_feed import SparseFeed
from streamsor.engine.side import Side, favoured_side
from streamsor.matrix.operator import Operator, source_of, stack_of
from streamsor.matrix.stack import Stack
from streamsor.sources.source import Source
from streamsor.sources.sparse.source import SparseSource


def feed_of(operator: Operator, side: Side | None = None) -> SourceFeed:
    source, stack = source_of(operator), stack_of(operator)
    return feed_for(source, stack, side or favoured_side(source, stack))


def feed_for(source: Source, stack: Stack, side: Side, *, watch: bool = False) -> SourceFeed:
    """A sparse source is read as dense if it is streamed across its lines."""
    if isinstance(source, SparseSource) and side is favoured_side(source, stack):
        return SparseFeed(source, stack, watch=watch)
    return SourceFeed(source, stack, side, watch=watch)
