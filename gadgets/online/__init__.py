"""Live connections: inside Gadgetron, as a server of our own, and as a client."""

GADGETRON_PAUSE_S = 0.2  # an earlier ERROR races with Gadgetron's sending thread, and can crash it
