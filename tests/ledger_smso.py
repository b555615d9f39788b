"""A second SMSO, for homes of groups AA to CB. It shares no code with the emulator's, and answers from an export."""

import json

from devices.emulator.estate import Estate
from devices.smso import SmsoService
from domain.devices import Network
from schemas.rpc import calls
from security.channel import Refused

EXPORT = "ledger.json"


def make(surroundings):
    return Ledger(surroundings.home)


class Ledger(SmsoService):
    """The export has each hub's answers. The estate stands for the mobile operator, who moves SIMs."""

    def __init__(self, home):
        self._home = home

    @property
    def _homes(self):
        return json.loads((self._home.path / EXPORT).read_text())

    def _all(self, part, chfs):
        return [home[part] for chf, home in self._homes.items() if chf in chfs]

    def _one(self, chf):
        if chf not in self._homes:
            raise Refused("it is not in the ledger")
        return self._homes[chf]

    def _move_sim(self, chf, network):
        self._one(chf)
        estate = Estate(self._home.path / "sandbox/estate.db")
        site = estate.find(chf)
        site.home.network = network
        site.save()
        estate.database.close()

    def find_homes(self, asked, now):
        return calls.SmsoHomes(homes=[each["record"] for each in self._homes.values() if each["mpan"] in asked.mpxns])

    def describe_homes(self, asked, now):
        return calls.SmsoHomes(homes=self._all("record", asked.ids))

    def dormant_homes(self, asked, now):
        return calls.KnownIds(ids=())

    def read_han(self, hub, now):
        raise Refused("the ledger cannot call a hub")

    def upgrade(self, asked, now):
        return calls.Nothing()

    def cut_over(self, hub, now):
        self._move_sim(hub.chf, Network.DCC)
        return calls.CutoverResult()

    def group_entries(self, asked, now):
        return calls.GroupEntries(entries=self._all("hub", asked.ids))

    def encrypted_entries(self, asked, now):
        return calls.EncryptedEntries(entries=self._all("keys", asked.ids))

    def lock_out(self, hub, now):
        self._one(hub.chf)
        return calls.Nothing()

    def hub_access(self, hub, now):
        return calls.HubAccess.model_validate(self._one(hub.chf)["access"])

    def hand_back(self, hub, now):
        self._move_sim(hub.chf, Network.SMSO)
        return calls.Nothing()

    def vend(self, top_up, now):
        raise Refused("the ledger has no prepayment meters")

    def hand_over_vending(self, meter, now):
        raise Refused("the ledger has no prepayment meters")
