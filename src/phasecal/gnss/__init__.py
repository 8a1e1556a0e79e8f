"""Time, signals, records, frames, orbits, atmosphere and the point fix."""
