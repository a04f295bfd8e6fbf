"""The command line, which parses its arguments, calls the API and prints.

`main.py` is the entry point. `commands.py` has a function for each command, with the flags that
they share in `options.py` and their output in `report.py`.
"""
