"""Recognises an HDF5 file, without importing h5py."""

from streamsor.formats.format import Format, InputFile
from streamsor.sources.catalog import Catalog

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The signature stands at byte 0, or after a user block of 512 bytes times a power of two. The
# search ends at 8 MiB.
_OFFSETS = (0, *(2**power for power in range(9, 24)))


def _recognises(file: InputFile) -> bool:
    if any(file.head.startswith(_SIGNATURE, offset) for offset in _OFFSETS):
        return True
    # At a URL the search fetches megabytes, so a file that starts like another format skips it.
    if file.location.remote and file.has_known_magic:
        return False
    with file.location.open(buffered=True) as opened:
        for offset in _OFFSETS:
            opened.seek(offset)
            if opened.read(len(_SIGNATURE)) == _SIGNATURE:
                return True
    return False


def _catalog(file: InputFile) -> Catalog:
    from streamsor.formats.hdf5.catalog import catalog

    # A MATLAB 7.3 file is HDF5 with MATLAB's own header in the user block.
    return catalog(file.location, file.only, is_matlab=file.head.startswith(b"MATLAB"))


FORMAT = Format(recognises=_recognises, catalog=_catalog)
