"""Where a run's observations were lost, and the advice that follows from it."""
