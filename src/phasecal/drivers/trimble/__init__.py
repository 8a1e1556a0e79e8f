"""Trimble receivers."""
