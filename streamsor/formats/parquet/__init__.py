"""Parquet tables, which pyarrow decodes. Start at `catalog.py`."""
