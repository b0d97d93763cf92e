"""Released functions and classes whose signature or result has changed, built on today's code."""
