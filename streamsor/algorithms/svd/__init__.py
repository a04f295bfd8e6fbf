"""One file for each SVD method, and the measures of accuracy that they share."""
