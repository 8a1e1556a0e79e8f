"""What `check` requires, measures and concludes."""
