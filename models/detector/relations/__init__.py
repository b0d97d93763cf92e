"""Detection across series: a series that stops agreeing with others.

tiers            sorts a unit's series by polling rate, and says which are fitted together and when
partners         finds the series that move together, in a unit that is too large for one group
relation_model   predicts the series of one group from each other, and raises `relation` alerts
time_grid        aligns the series in time
linear_fit       predicts each series from the others
residuals        the history of the prediction errors
stops            finds a series that stands still while its partners say that it should run
joint            the same idea for series that a user has listed
"""
