"""The settings that a deployment may change.

They are read from `settings.toml` in the state folder, and from the environment.
"""

from collections.abc import Callable
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    ImportString,
    IPvAnyNetwork,
    PositiveInt,
    field_validator,
    model_validator,
)
from pydantic_settings import BaseSettings, SettingsConfigDict

from domain.durations import Duration
from domain.errors import InputError
from domain.groups import USUAL_SMSO, GroupId
from domain.identifiers import Eui64, safe_url
from domain.model import Value
from domain.parties import SMSO, SMSO_SERVICES, SMSOS, Party, Role, is_smso
from domain.policy import Policy


class Gateway(Value):
    """The DUIS gateway's settings: its TLS, as PEM files, and the pace of the work that Users ask for."""

    model_config = ConfigDict(extra="forbid")

    certificate: Path | None = None
    """The DSP's key and certificate."""
    users_authority: Path | None = None
    """The certificate of the authority that issues Users' certificates."""
    scheduled_at_once: PositiveInt = 1000
    """How many requests that schedules have made may be open."""
    firmware_at_once: int = Field(default=4, ge=1, le=100)
    """How many devices may be being sent one image at once."""
    firmware_within: Duration = timedelta(days=5)
    """How long after an image is asked for a device that is taking no blocks is given up."""


class Tls(Value):
    """The settings of mutual TLS for the calls between parties, and to the SMSO. Each path is a PEM file."""

    model_config = ConfigDict(extra="forbid")

    certificate: Path | None = None
    """This worker's certificate, for the name or address by which others call it."""
    key: Path | None = None
    """This worker's private key, if it is not in the certificate's file."""
    authority: Path | None = None
    """The certificate of the authority that issues the other workers' certificates."""
    plain_off_loopback: bool = False
    """Whether calls may go without TLS off loopback.

    It is for a network that encrypts by itself, such as a service mesh.
    """

    @model_validator(mode="after")
    def _has_both(self) -> Self:
        if (self.certificate is None) != (self.authority is None):
            raise ValueError("give both certificate and authority")
        return self


class Pkcs11(Value):
    """The settings of a hardware module: its PKCS#11 library, its token and the PIN."""

    model_config = ConfigDict(extra="forbid")

    library: Path
    token: str = "smets1-{party}"
    """The token's label, in which `{party}` stands for the party's name."""
    pin: str = Field(default="", repr=False, coerce_numbers_to_str=True)
    pins: dict[str, str] = Field(default_factory=dict, repr=False)
    """The PIN of each party whose PIN differs from `pin`."""
    pin_file: Path | None = None

    @model_validator(mode="after")
    def _has_a_pin(self) -> Self:
        if not (self.pin or self.pins or self.pin_file):
            raise ValueError("give pin, pins or pin_file")
        return self

    def pin_of(self, party: str) -> str:
        """Return the party's PIN. Raise InputError if it has none, as a guess would count against the token."""
        if pin := self.pins.get(party, self.pin):
            return pin
        raise InputError(f"There is no PIN for the {party}. Give pkcs11.pins.{party}.")


def _one_text(addresses: object) -> object:
    return ",".join(map(str, addresses)) if isinstance(addresses, list) else addresses


class Hubs(Value):
    """The settings for connecting to real hubs."""

    model_config = ConfigDict(extra="forbid")

    networks: tuple[IPvAnyNetwork, ...] = ()
    """The networks that may be dialled. A hub is dialled at its own address only if that is on one of these."""
    timeout: Annotated[Duration, Field(gt=timedelta(0))] = timedelta(seconds=30)
    """How long to wait for a connection, and for each answer."""
    at_once: PositiveInt | None = None
    """How many hubs a worker may be connected to."""
    requests_at_once: PositiveInt = 32
    """How many of those connections may be for Users' requests, whose answers can be large."""


class OtherRequestingParty(Value):
    """The settings of another Requesting Party, which hands us its file sets.

    Its certificate is all that it needs: these only vary the defaults.
    """

    model_config = ConfigDict(extra="forbid")

    folder: Path | None = None
    """Where its MVFs, SCFs and COFs are put."""
    groups: tuple[GroupId, ...] = ()
    """The only groups that it may migrate. With none, it may migrate any."""
    decommissioning_date: date | None = None
    """The date after which its MCFs are refused (TMAD 7.1)."""
    smso: str | None = None
    """The SMSO whose homes it migrates. The default is each group's usual SMSO."""

    @field_validator("smso")
    @classmethod
    def _is_known(cls, smso: str | None) -> str | None:
        if smso is not None and smso.upper() not in SMSOS:
            raise ValueError(f"an SMSO is one of {', '.join(SMSOS)}")
        return smso and smso.upper()


class Settings(BaseSettings):
    """Everything that a user may set, in the state folder's settings.toml or by SMETS1_ variables."""

    model_config = SettingsConfigDict(env_prefix="SMETS1_", env_nested_delimiter="__", extra="forbid", frozen=True)

    policy: Policy = Policy()
    duis: Gateway = Gateway()
    role_codes: dict[Role, int] = Field(default_factory=dict)
    """Remote Party Role codes that differ from ours."""
    plain_files: bool | None = None
    """Whether a supplier's file is taken without the envelope of MAM 7.5. If this is not set, only a sandbox does."""
    activities_at_once: PositiveInt = 8
    """How many activities each party runs at once, and how many calls of each kind it answers at once."""
    activities_of: dict[Party, PositiveInt] = Field(default_factory=dict)
    """The `activities_at_once` of each party whose number differs."""
    database: str | None = Field(default=None, repr=False)
    """A PostgreSQL URL. Without one, each owner has an SQLite file."""
    databases: dict[str, str] = Field(default_factory=dict, repr=False)
    """The URL for one party, or for `reference`, where that differs."""
    key_module: ImportString[Callable[[Path], Any]] | None = None
    """A function that returns a party's private keys from a store of your own. See `security.private_keys`."""
    pkcs11: Pkcs11 | None = None
    listen_on: str = "127.0.0.1"
    """The address at which other parties' workers call this one."""
    decommissioning_date: date | None = None
    """The RP Decommissioning Date, after which our Requesting Party starts nothing (TMAD 7.6)."""
    requesting_parties: dict[Eui64, OtherRequestingParty] = Field(default_factory=dict)
    """The settings of other Requesting Parties, by RequestingPartyID."""
    hubs: Hubs = Hubs()
    incident_webhook: Annotated[str, AfterValidator(safe_url)] = ""
    """The URL that is posted each raising and resolving of an Incident."""
    metrics: str | None = None
    """The `host:port` on which a worker offers Prometheus metrics."""
    endpoints: dict[str, Annotated[str, BeforeValidator(_one_text)]] = Field(default_factory=dict)
    """The `host:port` of a service, or several with commas between. One that is not named takes any free port."""
    listen: dict[str, str] = Field(default_factory=dict)
    """The `host:port` on which this worker answers for a service, if that is not its one endpoint."""
    tls: Tls = Tls()
    callers_clock: bool | None = None
    """Whether a call's time is its caller's, as time skipping needs. If this is not set, only in a sandbox."""
    store: str | None = None
    """An s3:// URL, for migration files, suppliers' folders and the journal.

    Without one they are in the state folder.
    """
    store_options: dict[str, str] = Field(default_factory=dict, repr=False)
    """Options for the object store, such as `endpoint` and `region`. The usual AWS_ variables work too."""
    journal: str | None = None
    """An s3:// URL or a folder, if the journal is to be elsewhere."""
    journal_keeps: Duration = timedelta(days=14)
    """How long the journal keeps an entry. No older backup can be restored without loss."""
    post_commissioning_within: Duration = timedelta(days=7)
    """The time allowed for the obligations on a SMETS2+ device (Inventory Procedures 5.1 to 5.3)."""
    emulator: bool = True
    """Whether a sandbox's worker starts the emulator when none is running."""
    temporal_binary: Path | None = None
    """The temporal CLI whose server `up`, `demo` and `rehearse --server dev` try first."""
    test_server_binary: Path | None = None
    """The test server that `rehearse` runs."""

    @field_validator("endpoints")
    @classmethod
    def _smsos_are_known(cls, endpoints: dict[str, str]) -> dict[str, str]:
        """Refuse an endpoint that is named like an SMSO's but is none's.

        A slip would otherwise send an SMSO's homes to the shared address.
        """
        for service in endpoints:
            if service.lower().startswith(SMSO) and not is_smso(service):
                raise ValueError(f"{service} is no SMSO's. Those are {SMSO}, {', '.join(SMSO_SERVICES)}")
        return endpoints

    @property
    def own_smso_services(self) -> list[str]:
        """Return the service names of the SMSOs that have an address of their own."""
        return [service for service in SMSO_SERVICES if service in self.endpoints]

    def addresses_of(self, service: str) -> list[str]:
        return [each.strip() for each in self.endpoints.get(service, "").split(",") if each.strip()]

    def listening_address(self, service: str) -> str:
        """Return the `host:port` on which this worker answers for a service.

        Raise InputError if the service has several addresses, and nothing says which is ours.
        """
        addresses = self.addresses_of(service) or [f"{self.listen_on}:0"]
        if len(addresses) > 1 and service not in self.listen:
            raise InputError(f"endpoints.{service} has several addresses. Give this worker's own in listen.{service}.")
        return self.listen.get(service, addresses[0])

    def smso_service(self, smso: str) -> str:
        """Return the service that this SMSO's calls go to: its own if it has an endpoint, or else `smso`."""
        own = f"{SMSO}_{smso.lower()}"
        return own if own in self.endpoints else SMSO

    def smso_of(self, requesting_party_id: str, group: GroupId) -> str:
        """Return the SMSO of the homes in another Requesting Party's file set, whose files name none."""
        maker = self.requesting_parties.get(requesting_party_id)
        return maker.smso if maker and maker.smso else USUAL_SMSO[group]

    def at_once(self, service: str) -> int:
        """Return how many activities, or calls of one kind, a party or a service handles at once."""
        wanted = Party.S1SP if service in self.policy.s1sps else service
        return next((most for party, most in self.activities_of.items() if party == wanted), self.activities_at_once)

    @property
    def hubs_at_once(self) -> int:
        """Return how many hubs a worker may be connected to.

        Without `hubs.at_once`, a limit that was set on the S1SP's activities limits its connections too, as it always
        has. With neither, it is 256.
        """
        is_limited = Party.S1SP in self.activities_of or "activities_at_once" in self.model_fields_set
        return self.hubs.at_once or (self.at_once(Party.S1SP) if is_limited else 256)

    @property
    def hubs_at_once_for_users(self) -> int:
        return min(self.hubs.requests_at_once, self.hubs_at_once)

    def database_of(self, owner: str) -> str | None:
        return self.databases.get(owner, self.database)

    def is_decommissioned(self, now: datetime) -> bool:
        return self.decommissioning_date is not None and now.date() > self.decommissioning_date
