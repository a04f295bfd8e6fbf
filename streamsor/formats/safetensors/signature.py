"""Recognises a safetensors file, which has no magic: it starts with its header's length."""

import re

from streamsor.formats.format import Format, InputFile
from streamsor.formats.refusals import is_text
from streamsor.formats.safetensors.catalog import LENGTH_BYTES, catalog

_JSON_OBJECT = re.compile(rb'\s*\{\s*["}]')


def _recognises(file: InputFile) -> bool:
    length, header = file.head[:LENGTH_BYTES], file.head[LENGTH_BYTES:]
    # The key gives away a file whose length is damaged, so that its error can say so.
    plausible = length.endswith(bytes(4)) or (b'"data_offsets"' in header and not is_text(length))
    return plausible and _JSON_OBJECT.match(header) is not None


FORMAT = Format(recognises=_recognises, catalog=catalog)
