"""Failures that are reported as a message, without a traceback."""


class InputError(ValueError):
    """Raised for bad input or options. It is a `ValueError`.

    The message names the file, the place in it, the cause, and what to do next.
    """


class AccessError(InputError):
    """A store refuses the request."""


class DamagedFileError(InputError):
    """A pool file is broken, in a way that `--skip-bad` can record and pass over."""


class EncodingError(DamagedFileError):
    """Text that does not decode. `problem` says where, without the advice."""

    def __init__(self, problem: str, advice: str = "") -> None:
        super().__init__(f"{problem} {advice}".rstrip())
        self.problem = problem


class JobError(RuntimeError):
    """Raised when storage or the cluster fails, as with a full disk. It is a `RuntimeError`.

    Once the cause is removed, the same call or command resumes the job.
    """


def quote(text: object, limit: int = 60) -> str:
    """A user's value as it appears in a message: escaped, and cut to a readable length."""
    shown = str(text)
    return repr(shown if len(shown) <= limit else shown[:limit] + "…")


def unreadable(url: str, error: Exception) -> InputError:
    """For a file that one of our jobs wrote."""
    return InputError(
        f"{url} is missing or damaged ({error}). Restore it, or run the command that made it again."
    )
