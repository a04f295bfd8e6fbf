"""A pickled SciPy sparse matrix, which is recognised only so that it gets the right remedy."""

from typing import NoReturn

from streamsor.common.errors import InputError
from streamsor.formats import npy
from streamsor.formats.format import Format, InputFile
from streamsor.formats.refusals import PICKLE_MAGIC


def _recognises(file: InputFile) -> bool:
    # `numpy.save` pickles a sparse matrix inside an array of objects, whose dtype is "|O".
    holds_objects = file.head.startswith(npy.FORMAT.magic) and b"'|O'" in file.head[:64]
    return (file.head.startswith(PICKLE_MAGIC) or holds_objects) and b"scipy.sparse" in file.head


def _refuse(file: InputFile) -> NoReturn:
    raise InputError(
        f"{file.location} is a sparse matrix in a Python pickle, which is never loaded. Load it "
        "in Python and pass the matrix, or save that with scipy.sparse.save_npz."
    )


FORMAT = Format(recognises=_recognises, catalog=_refuse)
