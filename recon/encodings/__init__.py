"""The data term, and the k-space that it is made from."""
