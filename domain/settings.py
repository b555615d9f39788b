"""What a deployment may change. `storage.state_folder` reads it from `settings.toml` and the environment."""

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
    """TLS for DUIS, as PEM files, and the pace of the work that Users ask for."""

    model_config = ConfigDict(extra="forbid")

    certificate: Path | None = None
    """The DSP's key and certificate."""
    users_authority: Path | None = None
    """Who issues Users' certificates."""
    scheduled_at_once: PositiveInt = 1000
    """How many requests that schedules have made may be open."""
    firmware_at_once: int = Field(default=4, ge=1, le=100)
    """How many devices are being sent one image."""
    firmware_within: Duration = timedelta(days=5)
    """After this, a device that is taking no blocks is given up."""


class Tls(Value):
    """For the calls between parties, and to the SMSO. Each is a PEM file."""

    model_config = ConfigDict(extra="forbid")

    certificate: Path | None = None
    """This worker's, for the name or address by which others call it."""
    key: Path | None = None
    """If it is not in the certificate's file."""
    authority: Path | None = None
    """Who issues the other workers' certificates."""
    plain_off_loopback: bool = False
    """For a network that encrypts by itself, such as a service mesh."""

    @model_validator(mode="after")
    def _has_both(self) -> Self:
        if (self.certificate is None) != (self.authority is None):
            raise ValueError("give both certificate and authority")
        return self


class Pkcs11(Value):
    """A hardware module."""

    model_config = ConfigDict(extra="forbid")

    library: Path
    token: str = "smets1-{party}"
    """Its label."""
    pin: str = Field(default="", repr=False, coerce_numbers_to_str=True)
    pins: dict[str, str] = Field(default_factory=dict, repr=False)
    """For one party, where that differs."""
    pin_file: Path | None = None

    @model_validator(mode="after")
    def _has_a_pin(self) -> Self:
        if not (self.pin or self.pins or self.pin_file):
            raise ValueError("give pin, pins or pin_file")
        return self

    def pin_of(self, party: str) -> str:
        """Raises InputError, as a guess would count against the token."""
        if pin := self.pins.get(party, self.pin):
            return pin
        raise InputError(f"There is no PIN for the {party}. Give pkcs11.pins.{party}.")


def _one_text(addresses: object) -> object:
    return ",".join(map(str, addresses)) if isinstance(addresses, list) else addresses


class Hubs(Value):
    """Reaching real hubs."""

    model_config = ConfigDict(extra="forbid")

    networks: tuple[IPvAnyNetwork, ...] = ()
    """A hub is dialled at its own address only if that is on one of these."""
    timeout: Annotated[Duration, Field(gt=timedelta(0))] = timedelta(seconds=30)
    """For a connection, and for each answer."""
    at_once: PositiveInt | None = None
    """How many a worker may be connected to."""
    requests_at_once: PositiveInt = 32
    """How many of them may be for Users' requests, whose answers can be large."""


class OtherRequestingParty(Value):
    """One that hands us its file sets. Its certificate is all that it needs: these only vary the defaults."""

    model_config = ConfigDict(extra="forbid")

    folder: Path | None = None
    """Where its MVFs, SCFs and COFs are put."""
    groups: tuple[GroupId, ...] = ()
    """The only ones that it may migrate, if there are any."""
    decommissioning_date: date | None = None
    """TMAD 7.1."""
    smso: str | None = None
    """Whose homes it migrates. By default, those of each group's usual SMSO."""

    @field_validator("smso")
    @classmethod
    def _is_known(cls, smso: str | None) -> str | None:
        if smso is not None and smso.upper() not in SMSOS:
            raise ValueError(f"an SMSO is one of {', '.join(SMSOS)}")
        return smso and smso.upper()


class Settings(BaseSettings):
    """What a user may set, in a home's settings.toml or by SMETS1_ variables."""

    model_config = SettingsConfigDict(env_prefix="SMETS1_", env_nested_delimiter="__", extra="forbid", frozen=True)

    policy: Policy = Policy()
    duis: Gateway = Gateway()
    role_codes: dict[Role, int] = Field(default_factory=dict)
    """Remote Party Role codes that differ from ours."""
    plain_files: bool | None = None
    """Whether a supplier's file is taken without the envelope of MAM 7.5. If this is not set, only a sandbox does."""
    activities_at_once: PositiveInt = 8
    """For each party: its activities, and the calls of each kind that it answers."""
    activities_of: dict[Party, PositiveInt] = Field(default_factory=dict)
    """The number for one party, where that differs."""
    database: str | None = Field(default=None, repr=False)
    """A PostgreSQL URL. Without one, each owner has an SQLite file."""
    databases: dict[str, str] = Field(default_factory=dict, repr=False)
    """The URL for one party, or for `reference`, where that differs."""
    key_module: ImportString[Callable[[Path], Any]] | None = None
    """See `security.private_keys`."""
    pkcs11: Pkcs11 | None = None
    listen_on: str = "127.0.0.1"
    """The address at which other parties' workers call this one."""
    decommissioning_date: date | None = None
    """TMAD 7.6."""
    requesting_parties: dict[Eui64, OtherRequestingParty] = Field(default_factory=dict)
    """By RequestingPartyID."""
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
    """An s3:// URL, for migration files, suppliers' folders and the journal. Without one they are in the home."""
    store_options: dict[str, str] = Field(default_factory=dict, repr=False)
    """Such as `endpoint` and `region`. The usual AWS_ variables work too."""
    journal: str | None = None
    """An s3:// URL or a folder, if the journal is to be elsewhere."""
    journal_keeps: Duration = timedelta(days=14)
    """No older backup can be restored without loss."""
    post_commissioning_within: Duration = timedelta(days=7)
    """For the obligations on a SMETS2+ device (Inventory Procedures 5.1 to 5.3)."""
    emulator: bool = True
    """Whether a sandbox's worker starts the emulator when none is running."""
    temporal_binary: Path | None = None
    """The temporal CLI whose server `up`, `demo` and `rehearse --server dev` try first."""
    test_server_binary: Path | None = None
    """The test server that `rehearse` runs."""

    @field_validator("endpoints")
    @classmethod
    def _smsos_are_known(cls, endpoints: dict[str, str]) -> dict[str, str]:
        """Or a slip would send an SMSO's homes to the shared address."""
        for service in endpoints:
            if service.lower().startswith(SMSO) and not is_smso(service):
                raise ValueError(f"{service} is no SMSO's. Those are {SMSO}, {', '.join(SMSO_SERVICES)}")
        return endpoints

    @property
    def own_smso_services(self) -> list[str]:
        """Of the SMSOs that have an address of their own."""
        return [service for service in SMSO_SERVICES if service in self.endpoints]

    def addresses_of(self, service: str) -> list[str]:
        return [each.strip() for each in self.endpoints.get(service, "").split(",") if each.strip()]

    def listening_address(self, service: str) -> str:
        """Raises InputError if the service has several addresses, and nothing says which is ours."""
        addresses = self.addresses_of(service) or [f"{self.listen_on}:0"]
        if len(addresses) > 1 and service not in self.listen:
            raise InputError(f"endpoints.{service} has several addresses. Give this worker's own in listen.{service}.")
        return self.listen.get(service, addresses[0])

    def smso_service(self, smso: str) -> str:
        """Where this SMSO's calls go."""
        own = f"{SMSO}_{smso.lower()}"
        return own if own in self.endpoints else SMSO

    def smso_of(self, requesting_party_id: str, group: GroupId) -> str:
        """For another Requesting Party's file set, whose files name none."""
        maker = self.requesting_parties.get(requesting_party_id)
        return maker.smso if maker and maker.smso else USUAL_SMSO[group]

    def at_once(self, service: str) -> int:
        wanted = Party.S1SP if service in self.policy.s1sps else service
        return next((most for party, most in self.activities_of.items() if party == wanted), self.activities_at_once)

    @property
    def hubs_at_once(self) -> int:
        """A limit that was put on the S1SP's activities was a limit on its connections too, and still is."""
        is_limited = Party.S1SP in self.activities_of or "activities_at_once" in self.model_fields_set
        return self.hubs.at_once or (self.at_once(Party.S1SP) if is_limited else 256)

    @property
    def hubs_at_once_for_users(self) -> int:
        return min(self.hubs.requests_at_once, self.hubs_at_once)

    def database_of(self, owner: str) -> str | None:
        return self.databases.get(owner, self.database)

    def is_decommissioned(self, now: datetime) -> bool:
        return self.decommissioning_date is not None and now.date() > self.decommissioning_date
