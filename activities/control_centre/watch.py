"""Noticing that a party has no worker. A long queue is no outage, so this looks at the workers and not at the wait."""

import asyncio
import time

from temporalio.service import RPCError, RPCStatusCode

from activities.common.party import PartyActivities
from activities.common.presence import workers_of
from activities.control_centre.log import IncidentLog
from domain.incidents import OUTAGE_STEPS, Incident, no_worker
from domain.parties import Party, party_of

LOOK_EVERY = 3
PATIENCE = 15
"""The seconds for which a party may have no worker, as when its only one, or Temporal, is being restarted."""
RETIRED_BY_DECOMMISSIONING = (Party.REQUESTING_PARTY, Party.VALIDATOR, Party.COMMISSIONING_PARTY)


class WorkerWatch:
    """The background task that raises one Incident for each party with no worker, and closes it when there is one."""

    def __init__(self, centre: PartyActivities) -> None:
        self._services, self._log = centre.services, IncidentLog(centre.database)
        self._missing_since: dict[str, float] = {}
        self._known_present: set[str] = set()

    async def look(self) -> None:
        """Escalate any long outage, and check once that each party that is needed has a worker."""
        try:
            await asyncio.to_thread(self._log.escalate_long_outages, await self._services.clock())
            home = self._services.home
            for party in home.settings.policy.names_of(*(p for p in OUTAGE_STEPS if p not in home.unneeded_parties)):
                await self._look_at(party)
        except RPCError as error:
            self._missing_since.clear()
            if error.status is not RPCStatusCode.UNIMPLEMENTED:  # The test server does not say who polls.
                raise

    async def _look_at(self, party: str) -> None:
        """Raise an Incident if the party has had no worker for `PATIENCE` seconds, or close it if it has one."""
        services = self._services
        is_retired = party in RETIRED_BY_DECOMMISSIONING and await self._is_decommissioned()
        if is_retired or await workers_of(services.client, party):
            await self._note_presence(party)
            return
        since = self._missing_since.setdefault(party, time.monotonic())
        if time.monotonic() - since >= PATIENCE and party not in services.absent:
            await asyncio.to_thread(self._log.record, _incident(party), await services.clock())
            self._known_present.discard(party)
            services.absent.add(party)

    async def _is_decommissioned(self) -> bool:
        home = self._services.home
        return bool(home.settings.decommissioning_date) and await asyncio.to_thread(lambda: home.is_decommissioned)

    async def _note_presence(self, party: str) -> None:
        """Record that the party is not absent, and resolve any Incident about its workers."""
        self._missing_since.pop(party, None)
        self._services.absent.discard(party)
        if party not in self._known_present:  # Also at the first look, as an earlier watch may have raised it.
            await asyncio.to_thread(self._log.resolve, _incident(party).key, await self._services.clock())
            self._known_present.add(party)


def _incident(party: str) -> Incident:
    return Incident(
        key=f"outage of the workers of {party}",
        step=OUTAGE_STEPS[party_of(party)],
        assigned_to=party_of(party),
        summary=no_worker(party),
        category=2,
    )
