"""The Requesting Party, as a list of its classes of activities."""

from collections.abc import Sequence

from activities.requesting_party.context import RequestingPartyContext
from activities.requesting_party.file_sets.days import MigrationDayActivities
from activities.requesting_party.file_sets.external import ExternalFileSetActivities
from activities.requesting_party.file_sets.files import MigrationFileActivities
from activities.requesting_party.file_sets.manual_start import ManualStartActivities
from activities.requesting_party.installations.cutover import CutoverActivities
from activities.requesting_party.installations.outcomes import OutcomeActivities
from activities.requesting_party.intake.authorisations import AuthorisationActivities
from activities.requesting_party.intake.demands import DemandActivities
from activities.requesting_party.intake.dormant import DormantHomeActivities
from activities.requesting_party.intake.withdrawals import WithdrawalActivities
from activities.requesting_party.recovery.activities import StuckHomeActivities
from activities.requesting_party.recovery.replacing import ReplacementActivities
from activities.requesting_party.recovery.restoring import RestoreActivities
from activities.requesting_party.recovery.resume import ResumeActivities
from activities.requesting_party.reports.delivery import ReportDeliveryActivities
from activities.requesting_party.reports.interested_parties import InterestedPartyActivities
from activities.requesting_party.safeguards.activities import SafeguardActivities
from activities.requesting_party.safeguards.day_continuation import DayContinuationActivities


class RequestingParty(RequestingPartyContext):
    """The party that books homes, cuts them into file sets, has each cut over, and records how it ends."""

    @property
    def activity_groups(self) -> Sequence[object]:
        """The classes of activities, each of which is given this party as its context."""
        return [
            self,  # Like every party that receives files, it has `collect_files` and `discard_file_set` itself.
            # What suppliers send, before the day.
            DemandActivities(self),
            AuthorisationActivities(self),
            DormantHomeActivities(self),
            WithdrawalActivities(self),
            # Cutting file sets, and their files.
            MigrationDayActivities(self),
            ManualStartActivities(self),
            MigrationFileActivities(self),
            ExternalFileSetActivities(self),
            # One home's migration.
            CutoverActivities(self),
            OutcomeActivities(self),
            # What holds homes back.
            SafeguardActivities(self),
            DayContinuationActivities(self),
            # Carrying on after something has gone wrong.
            ResumeActivities(self),
            StuckHomeActivities(self),
            ReplacementActivities(self),
            RestoreActivities(self),
            # Telling suppliers.
            ReportDeliveryActivities(self),
            InterestedPartyActivities(self),
        ]
