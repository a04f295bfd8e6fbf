"""Recognises a Parquet file, without importing pyarrow."""

from streamsor.common.errors import InputError, require
from streamsor.formats.format import Format, InputFile
from streamsor.formats.refusals import describe_unreadable, is_text
from streamsor.sources.catalog import Catalog

_ENCRYPTED = b"PARE"


def _catalog(file: InputFile) -> Catalog:
    if len(file.head) > len(_ENCRYPTED) and is_text(file.head):  # such as "PARENT,CHILD"
        raise InputError(f"{file.location} {describe_unreadable(file.head)}")
    if file.head.startswith(_ENCRYPTED):
        raise InputError(
            f"{file.location} is an encrypted Parquet table. Write it again without encryption."
        )
    require("pyarrow.parquet", "parquet", f"reading the Parquet table {file.location}")
    from streamsor.formats.parquet.catalog import catalog

    return catalog(file.location, file.only)


FORMAT = Format(magic=(b"PAR1", _ENCRYPTED), catalog=_catalog)
