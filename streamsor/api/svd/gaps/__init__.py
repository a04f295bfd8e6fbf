"""`svd` with `missing="fit"`: its checks, its route, and the run that ends in a result."""
