"""The `regression` method.

regression.py     chooses the model, forecasts and describes the result
polynomial.py     fits one model by ordinary or generalised least squares
extrapolation.py  chooses a trend degree that is safe beyond the data
ridge_trace.py    the coefficients for a range of ridge penalties
"""
