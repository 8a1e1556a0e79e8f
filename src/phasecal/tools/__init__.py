"""The command line, the live view, reports and batch runs."""
