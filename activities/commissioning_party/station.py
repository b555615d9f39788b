"""The Commissioning Party's activities."""

from collections import defaultdict
from datetime import datetime

from sqlalchemy import delete, or_, select
from sqlalchemy.orm import Session

from activities.commissioning_party.requests import Step, Table63
from activities.file_station import FileStation, held_since
from activities.inbox import Arrival
from activities.station import stage, started, task_key
from domain.checks import FailedCheck, StepFailed
from domain.duis_codes import SUCCESS, meaning
from domain.identifiers import MigrationHeader
from domain.parties import MESSAGE_SIGNERS, FileType, Party
from schemas import calls, duis
from schemas.duis_responses import Summary
from schemas.files import CommonFile, OutcomeFile, ReportEntry, S1spCommissioningFile
from schemas.tasks import Commissioned, HomeTask, Issued, ReportOrder
from schemas.xml import XmlError, parse
from security.authentication import authenticate_duis
from security.channel import Unavailable
from security.signatures import sign
from storage.tables.commissioning_party import Request, Site
from storage.tables.mail import next_count

_FIRST_GENERAL_COUNTER = 1000  # Clear of Join Service (Critical), which counts from 1 for each device (Table 8.7.4).


class CommissioningParty(FileStation):
    """Keeps each MCF until an SCF clears its homes, sends their Commissioning Requests, and issues the COF."""

    party = Party.COMMISSIONING_PARTY
    receives = (FileType.MCF, FileType.SCF)

    def admit(self, session: Session, arrival: Arrival) -> None:
        file = arrival.file
        if isinstance(file, S1spCommissioningFile):
            self._clear(session, file, arrival.now)
        elif isinstance(file, CommonFile):
            if not file.commissioned_by_dcc:
                raise StepFailed("6.1", "its ToBeCommissionedByDCC is not True")
            if self.hold(session, arrival):
                session.add_all(Site(header=str(file.header), chf=chf, site=site) for chf, site in file.by_chf.items())

    def discard(self, session: Session, header: MigrationHeader, now: datetime) -> None:
        super().discard(session, header, now)
        session.execute(delete(Site).where(Site.header == str(header)))

    @stage
    def commission_devices(self, task: HomeTask) -> Commissioned:
        """Send what is left of Table 6.3. A refused handover is noted; any other refusal stops the rest (TMAD 8.6)."""
        now, lists = started(), self.reference.lists()
        with self.database.write(task.home.chf) as session:
            held = session.get(Site, (str(task.header), task.home.chf))
            if held is None or not held.cleared:
                detail = "the Commissioning Party does not hold both the MCF and an SCF that reports success"
                return Commissioned(stopped_by=FailedCheck(step="6.3(a)", detail=detail))
            steps = list(Table63(held.site, lists.dsp_id, lists, now))
            requests = _number(session, held, steps)
        unsent = [
            (step, request) for step, request in zip(steps, requests, strict=True) if request.response_code is None
        ]
        is_stopped = any(_stops(step, request) for step, request in zip(steps, requests, strict=True))
        for (_, request), code in zip(unsent, [] if is_stopped else self._send(unsent, now), strict=False):
            request.response_code, request.answered_in = code, task_key()
        refused, stopped_by = [], None
        for step, request in zip(steps, requests, strict=True):
            if request.response_code != SUCCESS:
                failed = FailedCheck(
                    step=step.number, detail=f"{request.response_code}: {meaning(request.response_code or '')}"
                )
                if not isinstance(step.body, duis.Handover):
                    stopped_by = failed
                    break
                refused.append(failed)
        with self.database.write(task.home.chf) as session:
            session.add_all(requests)
        by_s1sp = stopped_by is not None and stopped_by.detail.startswith("S1")
        return Commissioned(refused_handovers=tuple(refused), stopped_by=stopped_by, by_s1sp=by_s1sp)

    @stage
    def issue_outcome_file(self, order: ReportOrder) -> Issued:
        """One for each supplier, or pair of suppliers, so that none is shown another's homes (TMAD 6.4, 9.3)."""
        with self.database.write() as session:
            shares = enumerate(self._by_suppliers(session, order).items())
            first, *others = (
                self._issue_share(session, order, _share_key(place), suppliers, entries)
                for place, (suppliers, entries) in shares
            )
        self.outbox.send()
        return first.model_copy(update={"others": tuple(each.name for each in others)})

    def _by_suppliers(self, session: Session, order: ReportOrder) -> dict[tuple[str, ...], list[ReportEntry]]:
        shares, lists = defaultdict(list), self.reference.lists()
        for line in order.lines:
            held = session.get(Site, (str(order.header), line.chf))
            suppliers = tuple(lists.suppliers_of([held.site])) if held else ()
            shares[suppliers].append(ReportEntry.of(line.chf, line.failed))
        return shares

    def _issue_share(
        self, session: Session, order: ReportOrder, key: str, suppliers: tuple[str, ...], entries: list[ReportEntry]
    ) -> Issued:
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
        if all(entry.failed for entry in file.installations):
            return  # TMAD 6.3(b). Nothing is at stake, so it is no Incident if the MCF has gone.
        since = held_since(session, file.header).get(FileType.MCF)
        if since is None or now - since >= self.policy.commissioning_retention:
            raise StepFailed("6.3(a)", "the Commissioning Party holds no MCF with its Migration Header")
        for entry in file.installations:
            if not entry.failed:
                if (site := session.get(Site, (str(file.header), entry.chf))) is None:
                    raise StepFailed("6.3(c)", f"it reports {entry.chf}, which is not in the MCF")
                site.cleared = True

    def _send(self, unsent: list[tuple[Step, Request]], now: datetime) -> list[str]:
        """The DSP takes them in order, and goes no further than one that must stop the rest."""
        signer = self.keys.signer(MESSAGE_SIGNERS[self.party])
        signed = tuple(
            sign(duis.write_request(signer.entity, step.target, r.counter, step.body), signer) for step, r in unsent
        )
        answers = self.ask(calls.DUIS, calls.DuisMessages(xml=signed), now).xml if signed else ()
        asked = (f"{signer.entity}:{step.target}:{request.counter}" for step, request in unsent)
        return [self._code_in(answer, request_id, now) for answer, request_id in zip(answers, asked, strict=False)]

    def _code_in(self, answer: bytes, request_id: str, now: datetime) -> str:
        try:
            signed = authenticate_duis(parse(answer), self.reference.lists().repository, now)
        except (XmlError, StepFailed) as error:
            raise Unavailable(Party.DSP, f"its response is not authentic: {error}") from error
        summary = Summary.of(signed.root)
        if summary.request_id != request_id:
            raise Unavailable(Party.DSP, "its response is to another request")
        return summary.s1sp_alert or summary.code


def _share_key(place: int) -> str:
    return f"{task_key()} {place}" if place else task_key()


def _stops(step: Step, request: Request) -> bool:
    return request.response_code not in (None, SUCCESS) and not isinstance(step.body, duis.Handover)


def _number(session: Session, site: Site, steps: list[Step]) -> list[Request]:
    """Give a counter to each step that is still to be sent, and a new one to a step that stopped an earlier pass."""
    counts = or_(Request.header == site.header, Request.response_code == SUCCESS)  # A recovery has a new header.
    requests = {each.step: each for each in session.scalars(select(Request).where(Request.chf == site.chf, counts))}
    general = next_count(session, "request", _FIRST_GENERAL_COUNTER, len(steps))
    for counter, step in enumerate(steps, start=general):
        request = requests.setdefault(step.number, Request(chf=site.chf, header=site.header, step=step.number))
        if request not in session or (_stops(step, request) and request.answered_in != task_key()):
            is_critical_join = isinstance(step.body, duis.JoinCritical)
            request.counter = next_count(session, f"join {step.target}") if is_critical_join else counter
            request.response_code = None
            session.add(request)
    return [requests[step.number] for step in steps]
