"""A row of a specification's table is a function that carries its step number, and a table is their sequence."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, ParamSpec

from domain.identifiers import CertificateId
from domain.model import Value

P = ParamSpec("P")


class SupportingData(Value):
    device_id: str | None = None
    association: str | None = None
    sub_step: int | None = None
    certificates: tuple[CertificateId, ...] = ()
    master_key_of: tuple[str, ...] = ()
    """The devices of an EncryptedMasterKey. The key itself stays out of histories and suppliers' files."""


NO_DATA = SupportingData()


class FailedCheck(Value):
    step: str
    data: SupportingData = NO_DATA
    detail: str = ""
    """The cause in words, for the operator. It is in no migration file."""


class StepFailed(Exception):
    """Ends a sequence of checks at its first failure."""

    def __init__(self, step: str, detail: str = "", data: SupportingData = NO_DATA) -> None:
        super().__init__(f"{step}: {detail}")
        self.check = FailedCheck(step=step, data=data, detail=detail)


@dataclass(frozen=True)
class Check(Generic[P]):
    step: str
    find: Callable[P, Iterable[SupportingData]]

    def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> Iterator[FailedCheck]:
        rule = self.find.__name__.replace("_", " ")
        for data in self.find(*args, **kwargs):
            yield FailedCheck(step=self.step, data=data, detail=f"Required: {rule}")


def check(step: str) -> Callable[[Callable[P, Iterable[SupportingData]]], Check[P]]:
    """Make a table's row from a function that is named after its rule and yields once for each breach."""
    return lambda find: Check(step, find)
