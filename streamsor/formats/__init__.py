"""One file or folder for each format. `registry.py` lists them, and says how to add one."""
