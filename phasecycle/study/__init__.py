"""Many scans at once; regions, and the numbers measured in them."""
