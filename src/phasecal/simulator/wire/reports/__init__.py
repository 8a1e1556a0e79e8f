"""A receiver's own position in each make's messages, and in NMEA."""
