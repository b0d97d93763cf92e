"""The equation search: genetic programming of a series' state equations (Chu).

model_selection.py  the entry point: runs one or both searches and keeps the better result
one_state.py        the search for a single nonlinear state equation
three_states/       the search for equations of a trend, an AR part and the volatility
expressions.py      equations as expression trees, with crossover and mutation
evolution.py        the loop over generations, which both searches share
"""
