"""The error that a model raises for input that it cannot use."""


class Unsuitable(ValueError):
    """The data or the options do not suit the method. The message names the cause."""
