"""Failures that a user can mend. Each message names the cause and, where it can, the mend."""


class Refused(Exception):
    """The base of every expected failure: the CLI prints it, the API answers with `status`."""

    status = 422


class NotFound(Refused):
    status = 404


class Conflict(Refused):
    status = 409


class TooLarge(Refused):
    status = 413


class Unavailable(Refused):
    status = 503
