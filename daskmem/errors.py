"""The ways in which daskmem objects to something."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Something the user gave cannot be used. `problems` holds one message for each cause."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class Notice(UserWarning):
    """The run goes on, but the user should know what was assumed or what looks wrong."""


class Findings:
    """Collects problems and notices, so that the user hears of them all at once."""

    def __init__(self, quiet: bool = False) -> None:
        self._quiet = quiet
        self.problems: list[str] = []
        self.notices: list[str] = []
        self._subjects: list[str] = []

    def problem(self, message: str) -> None:
        self.problems.append(": ".join([*self._subjects, message]))

    def notice(self, message: str) -> None:
        message = ": ".join([*self._subjects, message])
        if message not in self.notices:
            self.notices.append(message)
            if not self._quiet:
                warnings.warn(message, Notice, stacklevel=2)

    @contextmanager
    def about(self, subject: str) -> Iterator[None]:
        """Name `subject` in every finding of the block, and record an InputError instead of raising it."""
        self._subjects.append(subject)
        try:
            yield
        except InputError as error:
            for message in error.problems:
                self.problem(message)
        finally:
            self._subjects.pop()

    def raise_problems(self) -> None:
        if self.problems:
            raise InputError(*dict.fromkeys(self.problems))
