"""What walls and trees near an antenna do to its signals."""
