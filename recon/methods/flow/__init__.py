"""Flow physics: encodings, offsets, aliasing and flow figures."""
