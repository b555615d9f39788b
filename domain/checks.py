"""The types with which a specification's tables of checks are written.

Each row is a function that carries its step number, and a Table holds them in order.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, ParamSpec, overload

from domain.identifiers import CertificateId
from domain.model import Value

P = ParamSpec("P")


class SupportingData(Value):
    """The devices, association, sub-step or certificates that a failed check concerns."""

    device_id: str | None = None
    association: str | None = None
    sub_step: int | None = None
    certificates: tuple[CertificateId, ...] = ()
    master_key_of: tuple[str, ...] = ()
    """The devices of an EncryptedMasterKey. The key itself stays out of histories and suppliers' files."""

    @property
    def in_words(self) -> str:
        """Return the data as one line of text, which is empty if there is none."""
        parts = [f"sub-step {self.sub_step}"] if self.sub_step else []
        parts += [f"device {self.device_id}"] if self.device_id else []
        parts += [self.association] if self.association else []
        parts += (f"certificate {each}" for each in self.certificates)
        parts += (f"master key of {each}" for each in self.master_key_of)
        return ", ".join(parts)


NO_DATA = SupportingData()


class FailedCheck(Value):
    """The failure of one numbered step, with what it concerns and why."""

    step: str
    data: SupportingData = NO_DATA
    detail: str = ""
    """The cause in words, for the operator. It is in no migration file."""
    cause: str | None = None
    """A `Cause`, if the step has failed for another reason than its usual one."""


class StepFailed(Exception):
    """A step has failed. Raising this ends a sequence of checks at its first failure."""

    def __init__(self, step: str, detail: str = "", data: SupportingData = NO_DATA, cause: str | None = None) -> None:
        super().__init__(f"{step}: {detail}")
        self.check = FailedCheck(step=step, data=data, detail=detail, cause=cause)


@dataclass(frozen=True)
class Check(Generic[P]):
    """One numbered check. Calling it yields a `FailedCheck` for each breach of its rule."""

    step: str
    find: Callable[P, Iterable[SupportingData]]

    def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> Iterator[FailedCheck]:
        rule = self.find.__name__.replace("_", " ")
        for data in self.find(*args, **kwargs):
            yield FailedCheck(step=self.step, data=data, detail=f"Required: {rule}")


def check(step: str) -> Callable[[Callable[P, Iterable[SupportingData]]], Check[P]]:
    """Make a check from a function that is named after its rule and yields once for each breach."""
    return lambda find: Check(step, find)


class Table(Sequence[Check[P]]):
    """One of a specification's tables, as a sequence of checks.

    Defining a row adds it to the table, so there is no list to keep in step.
    """

    def __init__(self, number: str) -> None:
        self._number = number
        self._rows: list[Check[P]] = []

    def row(self, step: str) -> Callable[[Callable[P, Iterable[SupportingData]]], Check[P]]:
        """Return a decorator that makes a check, as `check` does, and adds it as the table's next row.

        The rows must be numbered from 1, so a gap shows that one has been lost.
        """

        def add(find: Callable[P, Iterable[SupportingData]]) -> Check[P]:
            due = f"{self._number}.{len(self._rows) + 1}"
            if step != due:
                raise ValueError(f"{find.__name__} is step {step}, but the next row of Table {self._number} is {due}")
            self._rows.append(check(step)(find))
            return self._rows[-1]

        return add

    @overload
    def __getitem__(self, index: int) -> Check[P]: ...

    @overload
    def __getitem__(self, index: slice) -> Sequence[Check[P]]: ...

    def __getitem__(self, index: int | slice) -> Check[P] | Sequence[Check[P]]:
        return self._rows[index]

    def __iter__(self) -> Iterator[Check[P]]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)
