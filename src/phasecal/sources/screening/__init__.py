"""Finding wrong time tags, labels and conventions in one receiver's observations."""
