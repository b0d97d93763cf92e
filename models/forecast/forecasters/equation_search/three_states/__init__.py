"""The equation search over three states: the trend T, the AR part p and the log variance h.

genetic_search.py  breeds the equations, picks the winner and forecasts
fitting.py         fits the constants and variances of a set of equations
state_filter.py    the model, and its extended Kalman and particle filters
"""
