"""Forecasting. The entry point is `methods.forecast`; docs/forecasts.md is the user's guide.

    task.py         `Task` and `Forecast`: the input and the output of every forecaster
    options.py      each method's options, and the list of methods that the API offers
    methods.py      runs a method by name, with the checks that all methods share
    bounds.py       the floor and the ceiling, and the time at which a value is reached
    forecasters/    one module or package for each method
    preprocessing/  resampling, outliers, jumps and seasonality
    numerics/       least squares, Kalman and particle filters, sampling and intervals

To add a method, write `forecast(task, options) -> Forecast` in `forecasters/`, add its options
class to `options.METHODS`, and add the function to `methods.FORECASTERS`. The API routes, the
command line and the conformance tests (tests/models/forecast/test_methods.py) use those tables.
"""
