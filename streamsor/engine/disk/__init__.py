"""What a job keeps on disk.

`scratch.py` is the temporary folder, and `filed.py` an array in it. `checkpoint.py` keeps the
`records.py` that let a call resume. `writing.py` has the errors and the clean-up that all share.
"""
