"""Who takes part in a migration, and the Remote Party Roles in their certificates."""

from collections.abc import Mapping
from enum import StrEnum


class Party(StrEnum):
    """The parts of the DCC. Each has its own task queue, database and private keys (TMAD 3.1)."""

    REQUESTING_PARTY = "requesting_party"
    VALIDATOR = "validator"
    S1SP = "s1sp"
    DCO = "dco"
    COMMISSIONING_PARTY = "commissioning_party"
    DSP = "dsp"
    CONTROL_CENTRE = "control_centre"
    COS_PARTY = "cos_party"
    """The party that signs a SMETS2+ device's change of supplier. No migration needs it."""

    @property
    def label(self) -> str:
        return self.upper() if len(self) <= 4 else self.replace("_", " ").title().replace("Cos ", "CoS ")

    @property
    def task_queue(self) -> str:
        return task_queue_of(self)


MIGRATION_PARTIES = tuple(each for each in Party if each is not Party.COS_PARTY)


def party_of(name: str) -> Party:
    """Return the Party that a name stands for.

    A party goes by its own name, but for a further S1SP, whose name is like `s1sp_east`.
    """
    return Party.S1SP if name.startswith(f"{Party.S1SP}_") else Party(name)


def label_of(name: str) -> str:
    party = party_of(name)
    return party.label + name.removeprefix(party).replace("_", " ")


def task_queue_of(name: str) -> str:
    return f"smets1-{name.replace('_', '-')}"


TEMPORAL, UI = "temporal", "web-ui"
SMSO = "smso"
WAN = "wan"
"""The name of the WAN's service. Like the SMSO, it is not the DCC's."""

SM_WAN, SMKI, SUPPLIERS = "sm_wan", "smki", "suppliers"
"""The names of the services that only SMETS2+ devices need."""
BROKER_AGREEMENT_KEY = "accessControlBroker-key-agreement"

TEMPORAL_PORT, UI_PORT = 7233, 8233
DUIS, DUIS_PORT = "duis", 8079
"""The service name and the usual port of the DSP's gateway for Users."""

WORKFLOW_TASK_QUEUE = "smets1"

SMSOS = ("BRG", "CGI", "EDM", "MDS", "NPW", "SCM", "TRL")
"""The three-letter name of each SMSO (MAM Table 7.2.2)."""

SMSO_SERVICES: Mapping[str, str] = {f"{SMSO}_{name.lower()}": name for name in SMSOS}
"""Each SMSO, by the name of the endpoint that gives it an address of its own."""


def is_smso(service: str) -> bool:
    return service == SMSO or service in SMSO_SERVICES


class Role(StrEnum):
    """A Remote Party Role, which a certificate gives to its holder."""

    ROOT = "root"
    RECOVERY = "recovery"
    SUPPLIER = "supplier"
    NETWORK_OPERATOR = "networkOperator"
    ACCESS_CONTROL_BROKER = "accessControlBroker"
    TRANSITIONAL_COS = "transitionalCoS"
    WAN_PROVIDER = "wanProvider"
    ISSUING_AUTHORITY = "issuingAuthority"
    XML_SIGN = "xmlSign"
    DSP_XML_SIGN = "dSPXmlSign"
    S1SP_XML_SIGNING = "s1SPxmlSigning"
    S1SP_MIGRATION_SIGNING = "s1SPMigrationSigning"
    REQUESTING_PARTY_FILE_SIGNING = "requestingPartyFileSigning"
    COMMISSIONING_PARTY_FILE_SIGNING = "commissioningPartyFileSigning"
    COMMISSIONING_PARTY_XML_SIGNING = "commissioningPartyXmlSigning"


ROLE_CODES: Mapping[Role, int] = {
    Role.ROOT: 0x00,
    Role.RECOVERY: 0x01,
    Role.SUPPLIER: 0x02,
    Role.NETWORK_OPERATOR: 0x03,
    Role.ACCESS_CONTROL_BROKER: 0x04,
    Role.TRANSITIONAL_COS: 0x05,
    Role.WAN_PROVIDER: 0x06,
    Role.ISSUING_AUTHORITY: 0x07,
    Role.XML_SIGN: 0x87,
    Role.DSP_XML_SIGN: 0x89,
    # No public certificate shows the codes below, so they are provisional; the setting `role_codes` overrides them.
    Role.S1SP_XML_SIGNING: 0x7E,
    Role.S1SP_MIGRATION_SIGNING: 0x82,
    Role.REQUESTING_PARTY_FILE_SIGNING: 0x83,
    Role.COMMISSIONING_PARTY_FILE_SIGNING: 0x84,
    Role.COMMISSIONING_PARTY_XML_SIGNING: 0x85,
}


class FileType(StrEnum):
    """A type of migration file (TMAD Table 10.2). They are in the order in which the files of a set are made."""

    MCF = "MCF"
    MVF = "MVF"
    MGF = "MGF"
    MEF = "MEF"
    SCF = "SCF"
    COF = "COF"


FILE_SIGNERS: Mapping[FileType, tuple[Party, Role]] = {
    FileType.MCF: (Party.REQUESTING_PARTY, Role.REQUESTING_PARTY_FILE_SIGNING),
    FileType.MVF: (Party.VALIDATOR, Role.S1SP_MIGRATION_SIGNING),
    FileType.MGF: (Party.REQUESTING_PARTY, Role.REQUESTING_PARTY_FILE_SIGNING),
    FileType.MEF: (Party.REQUESTING_PARTY, Role.REQUESTING_PARTY_FILE_SIGNING),
    FileType.SCF: (Party.S1SP, Role.S1SP_MIGRATION_SIGNING),
    FileType.COF: (Party.COMMISSIONING_PARTY, Role.COMMISSIONING_PARTY_FILE_SIGNING),
}
"""The party that signs each type of file, and the role in which it does (TMAD Table 5.5)."""

MESSAGE_SIGNERS: Mapping[Party, Role] = {
    Party.REQUESTING_PARTY: Role.REQUESTING_PARTY_FILE_SIGNING,
    Party.VALIDATOR: Role.S1SP_MIGRATION_SIGNING,
    Party.S1SP: Role.S1SP_XML_SIGNING,
    Party.COMMISSIONING_PARTY: Role.COMMISSIONING_PARTY_XML_SIGNING,
    Party.DSP: Role.DSP_XML_SIGN,
}
"""The role in which each party signs its DUIS messages, and its calls to other parties."""
