"""The ways in which daskmem objects to something."""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

POLARISATION = "polarisation"


class InputError(ValueError):
    """Something that you gave cannot be used.

    Attributes
    ----------
    problems : tuple of str
        One message for each cause.
    """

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
        self.problems.append(self._in_full(message, self.problems))

    def notice(self, message: str) -> None:
        if (message := self._in_full(message, self.notices)) not in self.notices:
            self.notices.append(message)
            if not self._quiet:
                warnings.warn(message, Notice, stacklevel=2)

    def _in_full(self, message: str, earlier: list[str]) -> str:
        """What was said of intensity is worded alike for polarisation, and so is heard once."""
        plain = ": ".join([*(subject for subject in self._subjects if subject != POLARISATION), message])
        return plain if plain in earlier else ": ".join([*self._subjects, message])

    def about_spin(self, spin: int) -> AbstractContextManager[None]:
        return self.about(POLARISATION) if spin else nullcontext()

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
