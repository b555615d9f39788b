"""What a supplier starts: a Migration Authorisation, its early validation, or its withdrawal."""

from collections.abc import Callable
from typing import Any, TypeVar

from temporalio import workflow
from temporalio.exceptions import ApplicationError

from activities.requesting_party.context import BAD_SIGNATURE
from activities.requesting_party.file_sets.days import MigrationDayActivities
from activities.requesting_party.intake.authorisations import AuthorisationActivities
from activities.requesting_party.intake.withdrawals import WithdrawalActivities
from activities.validator.activities import Validator
from domain.incidents import SUPPLIER, Incident
from domain.parties import Party
from schemas.payloads.workflows import (
    AuthorisationResult,
    EarlyValidationResult,
    FileJob,
    WithdrawalJob,
    WithdrawalResult,
)
from workflows.common.base import BaseWorkflow

R = TypeVar("R")
RP = Party.REQUESTING_PARTY


class FromSupplier(BaseWorkflow):
    """The base of each workflow that begins by opening a supplier's file."""

    async def take(self, activity: Callable[[Any, FileJob], R], job: FileJob, summary: str) -> R:
        """Run the activity that opens the file, and raise an Incident if its signature is bad.

        The Control Centre then speaks to the supplier (MEHRS 2.3.1).
        """
        try:
            return await self.call(RP, activity, job, summary)
        except ApplicationError as error:
            if error.type == BAD_SIGNATURE:
                supplier = job.folder_of if job.folder_of and job.folder_of.isalnum() else None
                await self.raise_incident(
                    Incident(
                        key=f"signature {job.file}",
                        step="MEHRS 2.3.1",
                        assigned_to=SUPPLIER if supplier else Party.CONTROL_CENTRE,
                        supplier=supplier,
                        summary=error.message,
                        category=4,
                    )
                )
            raise


@workflow.defn(name="Authorisation")
class Authorisation(FromSupplier):
    """Books each row's home onto its day, and opens those days. It does not wait for them."""

    @workflow.run
    async def run(self, job: FileJob) -> AuthorisationResult:
        return await self.run_shielded(self._book(job))

    async def _book(self, job: FileJob) -> AuthorisationResult:
        booking = await self.take(AuthorisationActivities.book_authorisation, job, "Check each row, and book its home")
        for day in booking.days:
            await self.call(RP, MigrationDayActivities.open_migration_day, day, f"Hand over to {day.workflow_id}")
        return booking.result


@workflow.defn(name="EarlyValidation")
class EarlyValidation(FromSupplier):
    """Checks an MCF, or those that an authorisation would give, by Tables 5.9 and 5.10, and migrates nothing (TMAD
    4.2).
    """

    @workflow.run
    async def run(self, job: FileJob) -> EarlyValidationResult:
        submitted = await self.take(
            AuthorisationActivities.submit_for_early_validation, job, "Submit for early validation"
        )
        return await self.call(Party.VALIDATOR, Validator.validate_early, submitted, "Validate (Tables 5.9, 5.10)")


@workflow.defn(name="Withdrawal")
class Withdrawal(BaseWorkflow):
    """Stops homes that have not been cut over (TMAD 4.23)."""

    @workflow.run
    async def run(self, job: WithdrawalJob) -> WithdrawalResult:
        return await self.call(RP, WithdrawalActivities.withdraw_homes, job, "Withdraw what has not begun (4.23)")
