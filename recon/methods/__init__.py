"""Each kind of reconstruction, as a `Method` with its maps and its checks."""
