"""The public calls. Each checks its arguments, and then runs an algorithm in a job.

Each call has a file or a folder of its name, with `robust/` for `rpca`. The other files are what
they share: `arguments.py` for their checks, `orientation.py` and `signs.py` for their factors, and
`follow_up.py` for the methods of their results.
"""
