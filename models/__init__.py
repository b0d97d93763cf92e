"""The mathematics: arrays in, typed results out. No I/O, clock or global random state."""
