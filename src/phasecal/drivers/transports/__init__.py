"""Serial ports, sockets and NTRIP casters."""
