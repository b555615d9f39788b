"""What a supplier starts: a Migration Authorisation, or the early validation of one."""

from pydantic import ValidationError
from temporalio import workflow

from activities.requesting_party.station import RequestingParty
from activities.validator.station import Validator
from domain.parties import Party
from schemas.jobs import AuthorisationResult, EarlyValidationResult, FileJob
from workflows.process import Process

RP = Party.REQUESTING_PARTY


@workflow.defn(failure_exception_types=[ValidationError, TypeError])
class Authorisation(Process):
    @workflow.run
    async def run(self, job: FileJob) -> AuthorisationResult:
        return await self.see_through(self._book(job))

    async def _book(self, job: FileJob) -> AuthorisationResult:
        booking = await self.call(RP, RequestingParty.book_authorisation, job, "Check each row, and book its home")
        for day in booking.days:
            await self.call(RP, RequestingParty.open_migration_day, day, f"Hand over to {day.workflow_id}")
        return booking.result


@workflow.defn(failure_exception_types=[ValidationError, TypeError])
class EarlyValidation(Process):
    """TMAD 4.2: Tables 5.9 and 5.10 on an MCF, or on the MCFs that an authorisation would give. Nothing is migrated."""

    @workflow.run
    async def run(self, job: FileJob) -> EarlyValidationResult:
        submitted = await self.call(RP, RequestingParty.submit_for_early_validation, job, "Submit for early validation")
        return await self.call(Party.VALIDATOR, Validator.validate_early, submitted, "Validate (Tables 5.9, 5.10)")
