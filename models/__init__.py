"""The mathematics: arrays in, typed results out. No I/O, clock or global random state."""

import algedonic_compat  # noqa: F401  (keeps the names of earlier releases importable)
