"""What a person sees: the command line, text, reports, live views and batch runs."""
