"""What the records and the devices say of work that a workflow resumes. All of it is in Temporal's histories."""

from domain.identifiers import MigrationHeader
from domain.model import Value
from domain.outcomes import Failure, Outcome
from schemas.payloads.workflows import FileSetJob, HomeRef, Tally


class HomeStanding(Value):
    """How one try at migrating a home stands, according to the Requesting Party."""

    outcome: Outcome | None = None
    """The try's outcome, if it has ended."""
    cut_over: bool = False
    """Whether the SMSO says that the hub has been cut over."""
    stopped_by: Failure | None = None
    """Why it is being rolled back, if it is."""
    header: MigrationHeader | None = None
    file_set: str | None = None
    """The ID of the FileSet that has the home now, in this try or a later one."""


class KeysStanding(Value):
    """How far a home has got, according to the S1SP."""

    viable: bool = False
    """Whether its file set has passed Table 5.25, and the S1SP has its keys."""
    hub_added: bool = False
    """Whether its CHF is in the inventory."""
    past_no_return: bool = False
    prepay: bool = False


class RollbackCause(Value):
    """The failure for which a home is being rolled back, recorded for any run that resumes it."""

    home: HomeRef
    failure: Failure


class SetQuestion(Value):
    """The input of `begin_file_set`, which names a file set."""

    number: int
    first: HomeRef
    """The file set's first home.

    It is checked so that a job that was made by hand, or from other records, is not taken for the file set of that
    number.
    """


class SetStanding(Value):
    """How a file set stands, according to the Requesting Party."""

    taken_up_as: str | None = None
    """A name for this run that no other has. It is given only if an earlier run began the file set."""
    header: MigrationHeader | None = None
    ended: tuple[Outcome, ...] = ()
    tally: Tally | None = None
    """The file set's result, if nothing is left to do."""
    owner: str | None = None
    """The ID of the workflow that cut it."""


class SetEnding(Value):
    """A finished file set's number and result, for the Requesting Party to record."""

    number: int
    tally: Tally


class Reported(Value):
    """The homes that the SCFs and COFs of a Migration Header have had so far."""

    installed: tuple[str, ...] = ()
    failed: tuple[str, ...] = ()
    in_outcome_file: tuple[str, ...] = ()
    discarded: bool = False
    """Whether the file set has been discarded: every report has been sent, and who was in each is forgotten."""


class EarlierSets(Value):
    """The next unfinished file set that a workflow's earlier runs cut, and the tally of the finished before it."""

    unfinished: FileSetJob | None = None
    finished: Tally = Tally()


class ChildReset(Value):
    """The signal with which a child that has been reset tells the workflow that waits for it."""

    workflow_id: str
    first_run_id: str
