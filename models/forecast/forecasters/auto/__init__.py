"""The `auto` method: a weighted ensemble of simple forecasts.

    ensemble.py             backtests the candidates, weights them and combines their forecasts
    candidate_selection.py  the list of candidates, and which of them suit a series
    training_data.py        the series as the candidates see it
    candidates/             the candidates that need more than a few lines

To add a candidate, write a function from a `TrainingWindow` to an array of `horizon` values, and
add a `Candidate` to one of the groups in `candidate_selection`.
"""
