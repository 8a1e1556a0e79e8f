"""Views of a run that is under way."""
