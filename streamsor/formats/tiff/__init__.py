"""Multi-page TIFF, with the series that microscopes write."""
