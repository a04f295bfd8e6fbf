"""safetensors files: a header of JSON, and then each tensor's raw values. Start at `catalog.py`."""
