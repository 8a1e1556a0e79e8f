"""Broadcast navigation messages, whichever protocol carries them."""
