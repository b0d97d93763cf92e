"""The compiled filters, which find step and slope changes. docs/detector.md explains the method.

state             the records that hold a series' state
batch_loop        the entry point, which `bank.Bank` calls
conditioning      cleans the readings
kept_points       the readings that carry information in a coarse or interpolated series
self_tuning       the default filter, made of the next four
baselines         models of "no change"
hypotheses        models of "a change began at this time"
change_estimate   the kind, onset and size of an accepted change
cycles            daily, weekly and other cycles (`period_search` finds the others)
kalman            the Kalman filter that baselines and hypotheses share
history/          how large the series' ordinary moves are
triggers          events that make the rules run
prediction        forecasts from the default filter's state
classic           the textbook filter (`harrison_stevens` is its general form)
prefetching       CPU cache hints
"""
