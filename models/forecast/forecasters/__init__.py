"""The forecast methods. Each module's docstring gives its equations and its source.

    auto/               a weighted ensemble of simple methods, chosen by a backtest
    dlm.py              a dynamic linear model with a trend and a season
    live_filter.py      the change detector's own forecast, which `dlm` uses just after a step
    regression/         a polynomial trend, regressors and lags
    bass.py             Bass diffusion of a new product
    ar_mixture.py       a Bayesian mixture of autoregressions
    particle.py         a trend, an AR part and stochastic volatility, by particle filter

These take other inputs, and have their own routes:

    analogues.py        a new service, from the histories of older ones
    multi_state.py      the Harrison-Stevens filter on several series
    quantification.py   Hayashi's methods for categorical data
    equation_search/    genetic programming of the state equations

Papers are cited by author. docs/forecasts.md lists them under "Sources".
"""
