"""Receiver protocols, transports and receiver control."""
