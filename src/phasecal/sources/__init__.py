"""Files, ports and casters behind one kind of record stream."""
