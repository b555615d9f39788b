"""Deciding what is left to do for each home that was under way, from the records of three parties."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import delete, func, or_, select
from sqlalchemy.orm import Session

from activities.commissioning_party.requests import CommissioningStep, Table63
from activities.requesting_party.file_sets import cutting
from activities.requesting_party.safeguards.admission import one_by_one
from domain.checks import FailedCheck
from domain.duis_codes import SUCCESS
from domain.inventory import Status
from domain.outcomes import RESTORED, Outcome, Result
from domain.reason_codes import reason_code
from domain.recovery import Mode
from schemas.duis import requests as duis
from schemas.migration_files.installation import Smets1Installation
from schemas.payloads.reconciliation import Described
from storage.journal import Journal
from storage.reference import Lists
from storage.tables.commissioning_party import CommissioningRequest
from storage.tables.dsp import InventoryDevice, RequestRecord
from storage.tables.requesting_party import FileSetRecord, Migration, ReportedHomes, State

_NO_HEADER = "restored"
_MARGIN = timedelta(hours=1)
_GOING_BACK = FailedCheck(step=RESTORED.checks[0].step, detail="a restore cut its way back short")


def _is_in_effect(step: CommissioningStep, devices: Mapping[str, InventoryDevice]) -> bool:
    """Return whether the inventory shows that this step of Table 6.3 has been done.

    No Commissioning Request changes a migrated device, so the inventory is the whole truth.
    """
    target, other = devices.get(step.target), devices.get(step.body.other_device or "")
    match step.body:
        case duis.DevicePrenotification(device_id=device_id):
            return device_id in devices
        case duis.UpdateHanDeviceLog():
            return other is not None and other.chf == step.target
        case duis.Handover(role=role):
            return target is not None and role in target.credentials
        case duis.CommissionDevice():
            return target is not None and any(each.status is Status.COMMISSIONED for each in target.history)
    return target is not None and step.body.other_device in target.joined_to


@dataclass(frozen=True)
class HomeReconciler:
    """The corrections to homes' records after a restore, made within open transactions of three parties.

    Those are the Requesting Party, the Commissioning Party and the DSP.
    """

    requesting: Session
    commissioning: Session
    dsp: Session
    lists: Lists
    now: datetime

    def reopen_the_unfinished(self) -> int:
        """Mark as part-commissioned each migrated home that the inventory or the reports do not have whole.

        Return how many there were.
        """
        unfinished = set(self.requesting.scalars(select(FileSetRecord.number).where(~FileSetRecord.finished)))
        files = self.requesting.scalars(select(ReportedHomes))
        in_a_cof = {(file.header, chf) for file in files for chf in file.homes.in_outcome_file}
        last_known = self.dsp.scalar(
            select(func.max(RequestRecord.received_at)).where(RequestRecord.response.is_not(None))
        )
        is_recent = Migration.ended_at >= last_known - _MARGIN if last_known else Migration.ended_at.is_not(None)
        doubted = select(Migration).where(Migration.state == State.ENDED, Migration.claim.is_not(None))
        count = 0
        for each in self.requesting.scalars(doubted.where(or_(is_recent, Migration.file_set.in_(unfinished)))).all():
            if each.outcome and each.outcome.result in (Result.COMMISSIONED, Result.MIGRATED):
                lacks_cof = each.file_set in unfinished and (each.headers[-1], each.chf) not in in_a_cof
                if not self._is_whole(each, each.outcome) or (lacks_cof and each.commissioned_by_dcc):
                    self._mark(each, Result.PART_COMMISSIONED)
                    count += 1
        return count

    def book_again_those_under_way(self) -> int:
        """Book again each home that was under way, or strand it if it cannot be booked. Return how many there were.

        Only its SMSO knows whether each has been cut over, and the Reconciliation asks it.
        """
        under_way = select(Migration).where(Migration.state.in_((State.READY, State.RUNNING)))
        count = 0
        for each in one_by_one(self.requesting, under_way):
            count += 1
            stopped_by = each.stopped_by
            each.resubmissions, each.stopped_by, each.is_canary = len(each.headers), None, False
            if each.recovery is Mode.BACK:  # A person chose that way, so the Reconciliation must not take it forward.
                self._mark(each, Result.STRANDED, (*(stopped_by.checks if stopped_by else ()), _GOING_BACK))
            elif each.consents and not each.recovery:
                each.state, each.cut_over = State.BOOKED, False
            else:  # It has no authorisation of ours to be booked by.
                self._mark(each, Result.STRANDED)
        return count

    def align_requests(self, hubs: set[str]) -> None:
        """Make the Commissioning Party's record of Table 6.3 agree with the inventory, for stuck and rebooked homes."""
        stuck = select(Migration).where(or_(Migration.is_stuck, Migration.state == State.BOOKED))
        for each in one_by_one(self.requesting, stuck.where(Migration.site.is_not(None))):
            if each.is_stuck or each.headers or each.chf in hubs:
                self._align(each.site)

    def align_the_forgotten(self, journal: Journal) -> None:
        """Do as `align_requests` does, for homes in an MCF of which the Requesting Party has lost all record."""
        last_known = self.requesting.scalar(select(func.max(Migration.began_at)))
        for mcf in journal.latest(Described, since=last_known and min(last_known, self.now) - _MARGIN):
            sites = {each.chf.id: each for each in mcf.sites}
            standing = select(Migration.chf).where(Migration.claim.in_(sites), Migration.state == State.ENDED)
            for chf in sites.keys() - set(self.requesting.scalars(standing)):
                self._align(sites[chf])

    def _align(self, site: Smets1Installation | None) -> None:
        assert site
        self.commissioning.execute(delete(CommissioningRequest).where(CommissioningRequest.chf == site.chf.id))
        done = (step.number for step, is_done in self._steps(site) if is_done)
        self.commissioning.add_all(
            CommissioningRequest(chf=site.chf.id, header=_NO_HEADER, step=step, counter=0, response_code=SUCCESS)
            for step in done
        )

    def _is_whole(self, migration: Migration, outcome: Outcome) -> bool:
        if self.dsp.get(InventoryDevice, migration.chf) is None:
            return False
        left = (step for step, is_done in self._steps(migration.site) if not is_done)
        return outcome.result is Result.MIGRATED or all(step.number in outcome.failed_steps for step in left)

    def _steps(self, site: Smets1Installation | None) -> list[tuple[CommissioningStep, bool]]:
        assert site
        ids = [each.id for each in site.devices.values()]
        devices = {
            each.id: each for each in self.dsp.scalars(select(InventoryDevice).where(InventoryDevice.id.in_(ids)))
        }
        table = Table63(site, self.lists.dsp_id, self.lists, self.now) if site.chf.id in devices else ()
        return [(step, _is_in_effect(step, devices)) for step in table]

    def _mark(self, migration: Migration, result: Result, failed: tuple[FailedCheck, ...] = RESTORED.checks) -> None:
        outcome = Outcome(
            chf=migration.chf,
            result=result,
            reason_code=reason_code(RESTORED.reason_code, migration.group),
            failed=failed,
            cut_over=True,
            past_no_return=migration.past_no_return,
        )
        cutting.record(migration, outcome, self.now)
