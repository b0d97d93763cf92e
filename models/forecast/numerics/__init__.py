"""Numerical building blocks that several forecasters share.

least_squares.py    ordinary, ridge, sign-constrained and robust regression
design_matrix.py    regression columns from regressors, categories and lags
linear_gaussian.py  the Kalman filter
smc.py              the particle filter (sequential Monte Carlo)
posterior.py        maximising and sampling a density of a few parameters
rolling_origin.py   the origins of a backtest
error_model.py      simulated forecast errors, fitted to a backtest
intervals.py        prediction intervals
"""
