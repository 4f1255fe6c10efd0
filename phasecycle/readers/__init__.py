"""Raw files of other forms than MRD, and echo images."""
