"""What each column of a table holds, and whether it measures the rows or only names them."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
import pyarrow as pa

from streamsor.common.types import DType
from streamsor.formats.parquet.file import ParquetFile

# These names are those of an id or a lost index, whatever the column's type.
_ID = re.compile(
    r"(?i:_*(id|idx|index|uid|uuid|row_?(id|idx|index|nr|no|num|number))_*"
    r"|.*[_ .-]id|__index_level_\d+__|unnamed: \d+|level_\d+|)|.*[a-z](Id|ID)"
)
# These count only for integers, since a refractive index or a target's range is a measurement.
_INTEGER_ID = re.compile(r"(?i:row|key|id[_ .-].*|.*[_ .-](idx|index|key))")
_CLASS = re.compile(r"(?i:labels?|target|class)")


class Kind(Enum):
    NUMBERS = "numbers"
    VECTORS = "vectors"
    TEXT = "text"
    DATES = "dates"
    OTHER = "other"


class Role(Enum):
    DATA = "data"
    INDEX = "index"  # pandas stored it as a frame's index
    ID = "id"
    CLASS = "class"  # its numbers stand for categories


@dataclass(frozen=True, kw_only=True)
class Column:
    name: str
    leaf: int  # the number of its first stored column; a record has one for each of its fields
    type: Any  # Arrow's
    kind: Kind
    role: Role
    stored: DType | None  # of its numbers
    nullable: bool

    @property
    def holds_floats(self) -> bool:
        return self.stored is not None and self.stored.kind == "f"

    @property
    def dtype(self) -> DType:
        """The type in which its numbers are read, which has room for NaN if they may be null."""
        assert self.stored is not None
        if self.nullable and not self.holds_floats:
            return np.result_type(self.stored, np.float32)
        return self.stored


def columns_of(file: ParquetFile) -> list[Column]:
    schema, footer = file.schema(), file.footer()
    indexes, categories = _pandas_roles(schema)
    columns, leaf = [], 0
    for field in schema:
        name, arrow_type = field.name, field.type
        entries, depth, nullable = field, 0, field.nullable
        while is_list(storage(entries.type)):
            entries, depth = storage(entries.type).value_field, depth + 1
            nullable |= entries.nullable
        stored = numeric_dtype(entries.type)
        if stored is None:
            kind = _other_kind(arrow_type)
        else:
            kind = Kind.VECTORS if depth else Kind.NUMBERS
        integers = kind is Kind.NUMBERS and stored is not None and stored.kind != "f"
        role = Role.DATA
        if name in indexes:
            role = Role.INDEX
        elif _ID.fullmatch(name) or (integers and _INTEGER_ID.fullmatch(name)):
            role = Role.ID
        elif name in categories or (integers and _CLASS.fullmatch(name)):
            role = Role.CLASS
        columns.append(
            Column(
                name=name,
                leaf=leaf,
                type=arrow_type,
                kind=kind,
                role=role,
                stored=stored,
                nullable=nullable,
            )
        )
        leaf += _leaves(arrow_type)
    if leaf != footer.num_columns:
        raise NotImplementedError("the nesting of its columns is not supported")
    return columns


def _pandas_roles(schema: Any) -> tuple[set[str], set[str]]:
    """The columns that were a frame's index, and those that were categorical."""
    with suppress(ValueError, KeyError, TypeError):
        noted = json.loads((schema.metadata or {})[b"pandas"])
        indexes = {each for each in noted["index_columns"] if isinstance(each, str)}
        categorical = [each for each in noted["columns"] if each["pandas_type"] == "categorical"]
        return indexes, {str(each["name"]) for each in categorical}
    return set(), set()


def storage(arrow_type: Any) -> Any:
    """The type in which an extension, such as a tensor, is stored."""
    return getattr(arrow_type, "storage_type", arrow_type)


def is_list(arrow_type: Any) -> bool:
    kinds = pa.ListType | pa.LargeListType | pa.FixedSizeListType
    return isinstance(arrow_type, kinds) and not isinstance(arrow_type, pa.MapType)


def _leaves(arrow_type: Any) -> int:
    plain = storage(arrow_type)
    return sum(_leaves(plain.field(index).type) for index in range(plain.num_fields)) or 1


def numeric_dtype(arrow_type: Any) -> DType | None:
    if pa.types.is_floating(arrow_type):
        return np.dtype(f"f{arrow_type.byte_width}")
    if pa.types.is_integer(arrow_type):
        sign = "i" if pa.types.is_signed_integer(arrow_type) else "u"
        return np.dtype(f"{sign}{arrow_type.byte_width}")
    if pa.types.is_boolean(arrow_type):
        return np.dtype(bool)
    return np.dtype(np.float64) if pa.types.is_decimal(arrow_type) else None


def _other_kind(arrow_type: Any) -> Kind:
    if pa.types.is_dictionary(arrow_type):
        arrow_type = arrow_type.value_type
    if arrow_type in (pa.string(), pa.large_string(), pa.string_view()):
        return Kind.TEXT
    dated = pa.types.is_timestamp(arrow_type) or pa.types.is_date(arrow_type)
    return Kind.DATES if dated else Kind.OTHER
