"""Prepares a series for a forecaster.

time_grid.py            resamples observations to evenly spaced steps
transforms.py           standardises values and fills gaps
outliers.py             finds brief, extreme values
jumps.py                finds unpredictable level shifts
seasonality.py          finds which cycles a series has
seasonal_profiles.py    estimates a cycle's shape, and the evidence for it
seasonal_lags.py        finds the same phase in earlier cycles
seasonal_adjustment.py  removes cycles before a forecast and adds them back after it
"""
