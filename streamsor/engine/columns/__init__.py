"""Centring, scaling and missing columns. No other folder decides anything about them."""
