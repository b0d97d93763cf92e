"""The alert filters. `bank.Bank` is the way in; docs/detector.md explains the method."""
