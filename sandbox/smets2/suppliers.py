"""The sandbox suppliers' own systems. They use the DUIS gateway as any User does, with their own keys."""

import threading
from datetime import datetime
from pathlib import Path

from pydantic import Field

from activities.dsp.client import Client
from activities.duis.requests import read_request
from activities.duis.smets2 import user
from devices.emulator.smets2.state import Premises
from devices.protocols.gbcs.credentials import SigningRequest
from domain.devices import DeviceType
from domain.duis_codes import meanings
from domain.errors import InputError
from domain.model import Record
from domain.parties import DUIS
from domain.replacement import Action
from sandbox.smets2.errands import Writer
from sandbox.smets2.installer import Installer
from sandbox.world.packing import duis_key_of
from sandbox.world.world import World
from schemas.duis import requests as duis
from schemas.duis.responses import Summary
from schemas.payloads.smets2 import Errand, ErrandResult, Fitted, SiteVisit
from schemas.xml.parsing import parse, serialise
from security.channel import Refused, Unavailable
from security.custody import read_signer
from storage.state_folder import write_whole

_PATIENCE = 10
"""The seconds to wait for a response. After that the workflow waits, and asks again."""
_TURNS = 16
_IS_OUT_OF_SERVICE = ("E5", "E19")
"""The Response Codes of an 8.3 for a device that is pending, is decommissioned, or never reached the inventory."""


class Sending(Record):
    """A supplier's record of its latest attempt at one step: the request, and how it went."""

    attempt: str
    request: bytes
    was_posted: bool = False
    result: ErrandResult = ErrandResult()
    earlier: tuple[str, ...] = ()
    """The RequestIDs of the attempts before it. One of those may succeed late, and then this one is refused."""

    @property
    def parsed(self) -> duis.Request:
        return read_request(parse(self.request))

    @property
    def may_have_been_done_at_once(self) -> bool:
        """Return whether this is a Non-Device request whose answer may have been lost.

        Only posting that very request again shows what came of it.
        """
        body = self.parsed.body
        return self.was_posted and not self.result.problem and body is not None and not body.targets

    def stands_for(self, attempt: str) -> bool:
        """Return whether this request also serves for that attempt, so that no new one is to be written."""
        return self.result.is_done or self.attempt == attempt or self.may_have_been_done_at_once


class Job(Record):
    """A supplier's notes on one replacement. A request is noted before it is sent."""

    fitted: Fitted
    to_fit: Premises | None
    counter: int
    signing_request: bytes = b""
    sendings: dict[str, Sending] = Field(default_factory=dict)


class Suppliers:
    """The emulated suppliers, who make site visits and send the requests of a replacement."""

    def __init__(self, world: World) -> None:
        self._world, self._turns = world, [threading.Lock() for _ in range(_TURNS)]

    def visit(self, visit: SiteVisit, now: datetime) -> Fitted:
        """Fit a home's new devices, and return what was removed and fitted. A repeat fits nothing more."""
        installer = Installer(self._world, now)
        with self._turns[0]:  # The first visit equips the world.
            job = self._find(visit.chf)
            if job is None:
                premises, fitted = installer.prepare(visit)
                # Low counters leave room for requests by hand. A meter that stays may have had some of those.
                job = Job(fitted=fitted, to_fit=premises, counter=_by_the_clock(now) * visit.hub_only)
                self._save(visit.chf, job)
            if job.to_fit:
                try:
                    installer.have_hub_supplied(job.to_fit)
                except Refused:  # The notes have the meters as they are today, and would later put them back so.
                    self._path(visit.chf).unlink()
                    raise
                installer.fit(job.to_fit)
                job.to_fit = None
                self._save(visit.chf, job)
        installer.let_hub_call(job.fitted.devices[DeviceType.CHF])
        return job.fitted

    def run_errand(self, errand: Errand, now: datetime) -> ErrandResult:
        """Send the request for one step, unless that has been done, and return how it stands."""
        with self._turns[hash(errand.chf) % _TURNS]:
            job, premises = self._find(errand.chf), self._world.sm_wan.find(errand.chf)
            if job is None or premises is None:
                raise Refused("nothing has been fitted there")
            sending = job.sendings.get(str(errand.step))
            if sending is None or not sending.stands_for(errand.attempt):
                request = self._write(Writer(self._world, premises, job.fitted, errand.step, now), job)
                earlier = (*sending.earlier, sending.parsed.header.id) if sending else ()
                sending = Sending(attempt=errand.attempt, request=request, earlier=earlier)
                job.sendings[str(errand.step)] = sending
                self._save(errand.chf, job)
            if not (sending.result.is_done or sending.result.problem):
                try:
                    self._send(errand, job, sending, now)
                except InputError as error:
                    raise Unavailable(DUIS, error) from error
            return sending.result

    def _write(self, writer: Writer, job: Job) -> bytes:
        body = writer.body(job.signing_request)
        job.counter += 1
        counter = job.counter if body.targets else _by_the_clock(writer.now) + job.counter % 1000
        variant = user.command_variant_for(body)
        return serialise(duis.write_request(writer.sender.user_id, writer.target_of(body), counter, body, variant))

    def _send(self, errand: Errand, job: Job, sending: Sending, now: datetime) -> None:
        def keep(message: bytes) -> None:
            sending.result = _judge(errand, job, message)
            if sending.result.problem:
                self._look_for_a_late_success(errand, job, sending, client)
            self._save(errand.chf, job)

        home, request = self._world.home, sending.parsed
        key, url = duis_key_of(home, request.header.originator), home.announced(DUIS)
        if key is None or url is None:
            raise Unavailable(DUIS, "no worker has opened the gateway")
        signer = read_signer(key)
        client, is_again = Client(url, signer, clock=lambda: now), sending.was_posted
        sending.was_posted = True
        self._save(errand.chf, job)
        answer = client.send(parse(sending.request))
        if user.is_pre_command(answer):
            try:
                signed = user.sign_pre_command(
                    request, answer, self._world.reference.lists().repository, now, signer.key
                )
            except user.NotSigned as error:
                raise Refused(f"its Pre-Command cannot be signed, as {error}") from error
            answer = client.send(signed)
        first = Summary.of(parse(answer))
        if request.body and request.body.targets and (first.more_follows or (is_again and first.code == "E55")):
            client.collect(request.header.originator, keep, request.header.id, _PATIENCE)
        elif is_again and first.code == "E55":  # Only a request that has succeeded is on record.
            sending.result = ErrandResult(is_done=True)
            self._save(errand.chf, job)
        else:
            keep(answer)

    def _look_for_a_late_success(self, errand: Errand, job: Job, sending: Sending, client: Client) -> None:
        """Collect the responses to the step's earlier attempts, and take any success as the step's result.

        An earlier attempt may have left quarantine, or reached its hub, after the workflow gave it up.
        """

        def keep(message: bytes) -> None:
            result = _judge(errand, job, message)
            if result.is_done:
                sending.result = result
                self._save(errand.chf, job)

        user_id = sending.parsed.header.originator
        for request_id in (each for each in sending.earlier if each.startswith(user_id)):
            while client.collect(user_id, keep, request_id):
                pass

    def _path(self, chf: str) -> Path:
        return self._world.home.path / "sandbox" / "replacements" / f"{chf}.json"

    def _find(self, chf: str) -> Job | None:
        path = self._path(chf)
        return Job.model_validate_json(path.read_bytes()) if path.exists() else None

    def _save(self, chf: str, job: Job) -> None:
        write_whole(self._path(chf), job.model_dump_json().encode())


def _by_the_clock(now: datetime) -> int:
    return int(now.timestamp() * 1000) * 1000


def _judge(errand: Errand, job: Job, message: bytes) -> ErrandResult:
    root = parse(message)
    summary, said = Summary.of(root), user.said_in(root)
    if said and isinstance(said.reply, SigningRequest):
        job.signing_request = said.reply.der
    if said and not said.succeeded:
        return ErrandResult(problem=meanings(summary.device_alert) or f"The device says: {said.words}.")
    if summary.alert:  # Even with the code I0, as for a request that is in quarantine.
        return ErrandResult(problem=meanings(summary.alert if summary.succeeded else summary.code))
    is_warning = summary.code.startswith("W")
    needs_nothing = errand.step.action is Action.DECOMMISSION and summary.code in _IS_OUT_OF_SERVICE
    if summary.succeeded or is_warning or needs_nothing:
        return ErrandResult(is_done=True)
    return ErrandResult(problem=meanings(summary.code))
