"""The Commissioning Party's activities."""

from collections import defaultdict
from datetime import datetime

from sqlalchemy import delete
from sqlalchemy.orm import Session

from activities.commissioning_party import numbering
from activities.commissioning_party.numbering import Numbered
from activities.commissioning_party.requests import CommissioningStep, Table63
from activities.common.declaration import Timeout, party_activity
from activities.common.file_party import FilePartyActivities, held_since
from activities.common.inbox import Arrival
from activities.common.party import started, task_key
from domain.checks import FailedCheck, StepFailed
from domain.duis_codes import SUCCESS, meaning
from domain.identifiers import MigrationHeader
from domain.parties import MESSAGE_SIGNERS, FileType, Party
from schemas.duis import requests as duis
from schemas.duis.responses import Summary
from schemas.migration_files.files import CommonFile, OutcomeFile, ReportEntry, S1spCommissioningFile
from schemas.payloads.activities import Commissioned, HomeTask, Issued, ReportOrder
from schemas.rpc import calls
from schemas.xml.parsing import XmlError, parse
from security.authentication import authenticate_duis
from security.channel import Unavailable
from security.signatures import sign
from storage.tables.commissioning_party import McfHome


class CommissioningParty(FilePartyActivities):
    """The party that keeps each MCF until an SCF clears its homes, sends their requests, and issues the COF."""

    party = Party.COMMISSIONING_PARTY
    receives = (FileType.MCF, FileType.SCF)

    def admit(self, session: Session, arrival: Arrival) -> None:
        """Hold an MCF that the DCC is to commission, or clear the homes that an SCF reports as successful."""
        file = arrival.file
        if isinstance(file, S1spCommissioningFile):
            self._clear(session, file, arrival.now)
        elif isinstance(file, CommonFile):
            if not file.commissioned_by_dcc:
                raise StepFailed("6.1", "its ToBeCommissionedByDCC is not True")
            if self.hold(session, arrival):
                session.add_all(
                    McfHome(header=str(file.header), chf=chf, site=site) for chf, site in file.by_chf.items()
                )

    def discard(self, session: Session, header: MigrationHeader, now: datetime) -> None:
        """Discard a file set's files, and the homes that were kept from its MCF."""
        super().discard(session, header, now)
        session.execute(delete(McfHome).where(McfHome.header == str(header)))

    @party_activity(name="commission_devices", timeout=Timeout.DEVICES)
    def commission_devices(self, task: HomeTask) -> Commissioned:
        """Send what is left of Table 6.3. A refused handover is noted; any other refusal stops the rest (TMAD 8.6)."""
        now, lists = started(), self.reference.lists()
        with self.database.write(task.home.chf) as session:
            held = session.get(McfHome, (str(task.header), task.home.chf))
            if held is None or not held.cleared:
                detail = "the Commissioning Party does not hold both the MCF and an SCF that reports success"
                return Commissioned(stopped_by=FailedCheck(step="6.3(a)", detail=detail))
            steps = list(Table63(held.site, lists.dsp_id, lists, now))
            requests = list(zip(steps, numbering.number(session, held, steps), strict=True))
        if not any(request.stops_the_rest(step) for step, request in requests):
            self._send_and_store(task.home.chf, [each for each in requests if each[1].response_code is None], now)
        return _result_of(requests)

    def _send_and_store(self, chf: str, unsent: list[tuple[CommissioningStep, Numbered]], now: datetime) -> None:
        """Send these requests, and store the response code of each that was answered."""
        answered = []
        for (_, request), code in zip(unsent, self._send(unsent, now), strict=False):
            request.response_code, request.answered_in = code, task_key()
            answered.append(request)
        with self.database.write(chf) as session:
            numbering.store(session, answered)

    @party_activity(name="issue_outcome_file", timeout=Timeout.CALLS)
    def issue_outcome_file(self, order: ReportOrder) -> Issued:
        """Issue and send the COFs for these homes. Return the first, with the names of the others.

        There is one for each supplier, or pair of suppliers, so that none is shown another's homes (TMAD 6.4, 9.3).
        """
        with self.database.write() as session:
            shares = enumerate(self._by_suppliers(session, order).items())
            first, *others = (
                self._issue_share(session, order, _share_key(place), suppliers, entries)
                for place, (suppliers, entries) in shares
            )
        self.outbox.send()
        return first.model_copy(update={"others": tuple(each.name for each in others)})

    def _by_suppliers(self, session: Session, order: ReportOrder) -> dict[tuple[str, ...], list[ReportEntry]]:
        """Group the COF's entries by the suppliers of their homes."""
        shares, lists = defaultdict(list), self.reference.lists()
        for line in order.lines:
            held = session.get(McfHome, (str(order.header), line.chf))
            suppliers = tuple(lists.suppliers_of([held.site])) if held else ()
            shares[suppliers].append(ReportEntry.of(line.chf, line.failed))
        return shares

    def _issue_share(
        self, session: Session, order: ReportOrder, key: str, suppliers: tuple[str, ...], entries: list[ReportEntry]
    ) -> Issued:
        """Put one COF in the outbox, for the Requesting Party and these suppliers."""

        def make(us: str, counter: int) -> OutcomeFile:
            return OutcomeFile(
                **dict(order.header),
                group=order.group,
                reporting_party=us,
                counter=counter,
                installations=tuple(entries),
            )

        signifier = suppliers[0] if suppliers else ""
        return self.outbox.issue(session, key, FileType.COF, make, [Party.REQUESTING_PARTY], suppliers, signifier)

    def _clear(self, session: Session, file: S1spCommissioningFile, now: datetime) -> None:
        """Mark the SCF's successful homes as ready to be commissioned. Refuse it if no MCF that we hold has them."""
        if all(entry.failed for entry in file.installations):
            return  # TMAD 6.3(b). Nothing is at stake, so it is no Incident if the MCF has gone.
        since = held_since(session, file.header).get(FileType.MCF)
        if since is None or now - since >= self.policy.commissioning_retention:
            raise StepFailed("6.3(a)", "the Commissioning Party holds no MCF with its Migration Header")
        for entry in file.installations:
            if not entry.failed:
                if (site := session.get(McfHome, (str(file.header), entry.chf))) is None:
                    raise StepFailed("6.3(c)", f"it reports {entry.chf}, which is not in the MCF")
                site.cleared = True

    def _send(self, unsent: list[tuple[CommissioningStep, Numbered]], now: datetime) -> list[str]:
        """Sign and send the requests in one call, and return their response codes.

        The DSP takes them in order, and goes no further than one that must stop the rest.
        """
        signer = self.keys.signer(MESSAGE_SIGNERS[self.party])
        signed = tuple(
            sign(duis.write_request(signer.entity, step.target, r.counter, step.body), signer) for step, r in unsent
        )
        answers = self.ask(calls.DUIS, calls.DuisMessages(xml=signed), now).xml if signed else ()
        asked = (f"{signer.entity}:{step.target}:{request.counter}" for step, request in unsent)
        return [self._code_in(answer, request_id, now) for answer, request_id in zip(answers, asked, strict=False)]

    def _code_in(self, answer: bytes, request_id: str, now: datetime) -> str:
        """Return the code in the DSP's response. One that is not authentic, or is to another request, is an outage."""
        try:
            signed = authenticate_duis(parse(answer), self.reference.lists().repository, now)
        except (XmlError, StepFailed) as error:
            raise Unavailable(Party.DSP, f"its response is not authentic: {error}") from error
        summary = Summary.of(signed.root)
        if summary.request_id != request_id:
            raise Unavailable(Party.DSP, "its response is to another request")
        return summary.s1sp_alert or summary.code


def _share_key(place: int) -> str:
    """Return the outbox key of one of the COFs that this activity issues."""
    return f"{task_key()} {place}" if place else task_key()


def _result_of(requests: list[tuple[CommissioningStep, Numbered]]) -> Commissioned:
    """Sum up the answers: the handovers that were refused, and the request that stopped the rest, if one did."""
    refused: list[FailedCheck] = []
    for step, request in requests:
        if request.response_code == SUCCESS:
            continue
        code = request.response_code or ""
        failed = FailedCheck(step=step.number, detail=f"{code}: {meaning(code)}")
        if not isinstance(step.body, duis.Handover):
            return Commissioned(refused_handovers=tuple(refused), stopped_by=failed, by_s1sp=code.startswith("S1"))
        refused.append(failed)
    return Commissioned(refused_handovers=tuple(refused))
