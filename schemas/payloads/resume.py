"""What the records and the devices say of work that a workflow takes up. All of it is in Temporal's histories."""

from domain.identifiers import MigrationHeader
from domain.model import Value
from domain.outcomes import Failure, Outcome
from schemas.payloads.workflows import FileSetJob, HomeRef, Tally


class HomeStanding(Value):
    """The Requesting Party's word on one try at a home."""

    outcome: Outcome | None = None
    """If the try has ended."""
    cut_over: bool = False
    """Where the SMSO says that the hub is now."""
    stopped_by: Failure | None = None
    """Why it is being rolled back, if it is."""
    header: MigrationHeader | None = None
    file_set: str | None = None
    """The ID of the FileSet that has the home now, in this try or a later one."""


class KeysStanding(Value):
    """The S1SP's word on it."""

    viable: bool = False
    """Whether its file set has passed Table 5.25, and the S1SP has its keys."""
    hub_added: bool = False
    """Whether its CHF is in the inventory."""
    past_no_return: bool = False
    prepay: bool = False


class RollbackCause(Value):
    home: HomeRef
    failure: Failure


class SetQuestion(Value):
    number: int
    first: HomeRef
    """So that a job that was made by hand, or from other records, is not taken for the file set of that number."""


class SetStanding(Value):
    """The Requesting Party's word on a file set."""

    taken_up_as: str | None = None
    """If an earlier run began it, a name for this run that no other has."""
    header: MigrationHeader | None = None
    ended: tuple[Outcome, ...] = ()
    tally: Tally | None = None
    """If nothing is left to do."""
    owner: str | None = None
    """The ID of the workflow that cut it."""


class SetEnding(Value):
    number: int
    tally: Tally


class Reported(Value):
    """The homes that the SCFs and COFs of a Migration Header have had so far."""

    installed: tuple[str, ...] = ()
    failed: tuple[str, ...] = ()
    in_outcome_file: tuple[str, ...] = ()
    discarded: bool = False
    """If so, every report has been sent, and who was in each has been forgotten."""


class EarlierSets(Value):
    """Of the file sets that a workflow's earlier runs cut, the next that is unfinished, and the finished before it."""

    unfinished: FileSetJob | None = None
    finished: Tally = Tally()


class ChildReset(Value):
    """A child's word to the workflow that follows it."""

    workflow_id: str
    first_run_id: str
