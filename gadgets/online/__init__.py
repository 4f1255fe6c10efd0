"""Live connections: inside Gadgetron, as a server of our own, and as a client."""
