"""A pickled SciPy sparse matrix, which is recognised only so that its refusal can say "sparse"."""

from typing import NoReturn

from streamsor.common.errors import InputError
from streamsor.formats import npy
from streamsor.formats.format import Format, InputFile
from streamsor.formats.refusals import PICKLE_MAGIC
from streamsor.sources.catalog import SPARSE


def _recognises(file: InputFile) -> bool:
    # `numpy.save` pickles a sparse matrix inside an array of objects, whose dtype is "|O".
    holds_objects = file.head.startswith(npy.FORMAT.magic) and b"'|O'" in file.head[:64]
    return (file.head.startswith(PICKLE_MAGIC) or holds_objects) and b"scipy.sparse" in file.head


def _refuse(file: InputFile) -> NoReturn:
    raise InputError(f"{file.location} {SPARSE}.")


FORMAT = Format(recognises=_recognises, catalog=_refuse)
