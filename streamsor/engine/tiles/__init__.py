"""A dense copy of the matrix and a dense state, for algorithms that iterate many times."""
