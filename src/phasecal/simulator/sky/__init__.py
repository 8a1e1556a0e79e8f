"""Where the satellites truly are, what they broadcast, and the air between them and a receiver."""
