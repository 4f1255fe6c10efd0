"""Raw files."""
