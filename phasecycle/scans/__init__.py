"""A file as a scan: read it, reconstruct it, describe it, make it again, or send it."""
