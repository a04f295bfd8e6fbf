"""The table of file formats, in the order in which a file is tried against them.

To add a format, write one file and add one line.

1. Copy `npy.py` to a new file in this folder. The new file defines two things.

   - `catalog(file: InputFile) -> Catalog` reads the header and lists the arrays in the file. The
     catalog carries the format's name, which `streamsor info` prints. Each entry has a function
     that builds the array's `Source`. That is a `RawSource` if the values lie uncompressed at a
     known offset, and otherwise a subclass of `Source` that implements `read`, as its
     docstring explains.
   - `FORMAT = Format(magic=(b"...",), catalog=catalog)` says how such a file starts. If fixed
     first bytes are not enough to tell, give a function as `recognises=` in place of `magic=`.

2. Add the new module's name to the table below. Put it above video, which tries to decode
   whatever reaches it.

Every module in the table is imported when any file is opened, so a library that is slow to import
or optional must be imported inside `catalog`, as `hdf5/signature.py` does. To tell users of the
format, name it in the manual and in the last message of `refusals.py`.
"""

FORMATS = [
    "streamsor.formats.safetensors.signature",  # it has no magic to spare it the search for HDF5
    "streamsor.formats.hdf5.signature",  # early, because any bytes may precede its signature
    "streamsor.formats.sparse.pickled",  # before .npy, which may hold such a pickle
    "streamsor.formats.npy",
    "streamsor.formats.matlab.version5",
    "streamsor.formats.netcdf3.signature",
    "streamsor.formats.tiff.signature",
    "streamsor.formats.parquet.signature",
    "streamsor.formats.zip_archive",  # .npz, or a Zarr store
    "streamsor.formats.matlab.version4",  # late, because it has no magic
    "streamsor.formats.video.signature",
]
