"""Failures that are reported as a message, without a traceback."""


class InputError(ValueError):
    """Bad input or usage. The message names the file, the place, the cause and the next step."""


class DamagedFileError(InputError):
    """A pool file is broken, in a way that `--skip-bad` can record and pass over."""


class JobError(RuntimeError):
    """The surroundings failed, as with a full disk. The same command resumes afterwards."""


def quote(text: object, limit: int = 60) -> str:
    """A user's value as it appears in a message: escaped, and cut to a readable length."""
    shown = str(text)
    return repr(shown if len(shown) <= limit else shown[:limit] + "…")
