"""What workflows share as they run: opened sources, engines, outputs and the observer."""
