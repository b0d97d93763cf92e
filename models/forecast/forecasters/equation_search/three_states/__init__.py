"""The equation search over trend, AR part and volatility: its filter, fitting and evolution."""
