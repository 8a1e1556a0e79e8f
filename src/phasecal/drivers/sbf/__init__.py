"""Septentrio receivers."""
