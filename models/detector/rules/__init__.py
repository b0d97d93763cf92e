"""Whether anyone should be disturbed: plain Python, run on the few changes that a filter finds."""
