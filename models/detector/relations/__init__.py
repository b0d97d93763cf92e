"""Detection across series: a series that stops agreeing with others.

relation_model   finds relations within a unit, and raises `relation` alerts
time_grid        aligns the series in time
linear_fit       predicts each series from the others
residuals        the history of the prediction errors
joint            the same idea for series that a user has listed
"""
