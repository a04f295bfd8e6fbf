"""What the result of an SVD does with rows that have gaps: their scores, and filling them."""
