"""Readers and writers of RINEX, product and solution files."""
