"""A user's scorer as the job runs it: built once for each worker, and with its results checked."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import polars as pl

from equipoise.core.errors import InputError, quote
from equipoise.core.output.folder import Record
from equipoise.pipeline.scoring.batch import Scorer
from equipoise.pipeline.scoring.request import Request, Scoring
from equipoise.pipeline.scoring.running import Interruption, LazyBatch
from equipoise.pipeline.scoring.user.columns import ColumnKinds, checked_columns
from equipoise.pipeline.scoring.user.failures import USERS_ERRORS, describe_failure, file_of
from equipoise.pipeline.scoring.user.loading import Code

_BATCH_SIZE, _LARGEST_BATCH = 64, 65_536


class UserScorer(Request):
    """A function or a class of the user's. Its attributes may set `batch_size` and `num_gpus`."""

    def __init__(self, given: str | Scorer | type) -> None:
        self._code = Code.of(given)
        self.name, self.is_named = self._code.name, isinstance(given, str)
        loaded = self._code.load()
        self._fingerprint = self._code.fingerprint()
        self.batch_size = self._setting(loaded, "batch_size", _BATCH_SIZE, 1, _LARGEST_BATCH)
        self.num_gpus = self._setting(loaded, "num_gpus", 0, 0, 1)
        # The instances that this process has built, and that no thread is using.
        self._idle: list[Scorer] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_idle": []}

    def settings(self, scoring: Scoring) -> Record:
        return {"code": self._fingerprint}

    def code_as_left(self) -> str:
        """Return its fingerprint now. Running a callable may change what it holds, as a cache."""
        return self._fingerprint if self.is_named else self._code.fingerprint()

    @contextmanager
    def borrowed(self) -> Iterator["CheckedCalls"]:
        """Lend the scorer to one thread. No two threads share an instance of a class."""
        try:
            scorer = self._idle.pop()
        except IndexError:
            scorer = self._build()
        try:
            yield CheckedCalls(self.name, scorer)
        finally:
            self._idle.append(scorer)

    def _build(self) -> Scorer:
        loaded = self._code.load()
        is_class = inspect.isclass(loaded)
        try:
            scorer: Scorer = loaded() if is_class else loaded
        except USERS_ERRORS as error:
            failure = describe_failure(error, file_of(loaded.__init__))
            raise InputError(f"The scorer {self.name} cannot be built: {failure}") from error
        if not callable(scorer):
            raise InputError(f"The scorer {self.name} needs a method `__call__(self, batch)`.")
        return scorer

    def _setting(self, loaded: object, name: str, default: int, least: int, most: int) -> int:
        value = getattr(loaded, name, default)
        if not isinstance(value, int) or not least <= value <= most:
            raise InputError(
                f"`{name}` of the scorer {self.name} must be a whole number from {least} to "
                f"{most:,}, not {quote(value)}."
            )
        return int(value)


class CheckedCalls:
    """Calls a scorer, explains its exceptions, and keeps the kinds of the columns that it gave."""

    def __init__(self, name: str, scorer: Scorer) -> None:
        self._name, self._scorer = name, scorer
        self.columns, self.uses_vectors = ColumnKinds(name), False

    def __call__(self, batch: LazyBatch) -> pl.DataFrame:
        keys = batch.column("key")
        try:
            returned = self._scorer(batch)
        except USERS_ERRORS as error:
            if batch.obstacle is not None:
                raise
            place, cause = self._culprit(batch, error)
            failure = describe_failure(cause, file_of(self._scorer))
            raise InputError(f"The scorer {self._name} failed on {place}: {failure}") from cause
        if batch.obstacle is not None:
            raise Interruption
        table, kinds = checked_columns(returned, self._name, keys)
        self.columns = self.columns.adding(kinds, keys[0])
        self.uses_vectors |= batch.has_given_vectors
        return table

    def _culprit(self, batch: LazyBatch, error: BaseException) -> tuple[str, BaseException]:
        """Find the pair that caused an exception, by scoring each one alone."""
        for pair in batch.one_by_one():
            try:
                with suppress(Interruption):
                    self._scorer(pair)
            except USERS_ERRORS as own:
                if pair.obstacle is None and type(own) is type(error):
                    return f"the sample {_place(pair, 0)}", own
        first, last = _place(batch, 0), quote(batch.column("key")[-1], 200)
        return f"the batch from the sample {first} to {last}, though on none of them alone", error


def _place(batch: LazyBatch, at: int) -> str:
    return f"{quote(batch.column('key')[at], 200)} of {batch.column('source')[at]}"
