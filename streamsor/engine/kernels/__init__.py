"""Products and factorisations of arrays in memory, compiled and not."""
