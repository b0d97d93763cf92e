"""Expected failures. Each message names the cause and, where possible, how to fix it."""


class Refused(Exception):
    """The base of every expected failure. The CLI prints it; the API answers with `status`."""

    status = 422


class NotFound(Refused):
    status = 404


class Conflict(Refused):
    status = 409


class TooLarge(Refused):
    status = 413


class Unavailable(Refused):
    status = 503
