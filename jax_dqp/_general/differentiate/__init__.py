"""The backward pass: the inverse of the reduced KKT matrix, in the caller's units."""
