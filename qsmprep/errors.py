"""Failures that a user can mend. Exit codes follow the BIDS execution specification."""


class QsmprepError(Exception):
    """Shown as one sentence, without a traceback."""

    exit_code = 1


class InvalidBidsError(QsmprepError):
    exit_code = 16


class NothingMatchedError(QsmprepError):
    exit_code = 18


class UsageError(QsmprepError):
    exit_code = 64


class DataError(QsmprepError):
    exit_code = 65


class OutputError(QsmprepError):
    exit_code = 73
