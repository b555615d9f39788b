"""What a deployment may change. `storage.home` reads it from `settings.toml` and the environment."""

from pathlib import Path

from pydantic import ConfigDict, Field, PositiveInt
from pydantic_settings import BaseSettings, SettingsConfigDict

from domain.model import Value
from domain.parties import Role
from domain.policy import Policy


class Gateway(Value):
    """TLS for DUIS. Each is a PEM file."""

    model_config = ConfigDict(extra="forbid")

    certificate: Path | None = None
    """The DSP's key and certificate."""
    users_authority: Path | None = None
    """Who issues Users' certificates."""


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="SMETS1_", env_nested_delimiter="__", extra="forbid", frozen=True)

    policy: Policy = Policy()
    duis: Gateway = Gateway()
    role_codes: dict[Role, int] = Field(default_factory=dict)
    """Remote Party Role codes that differ from ours."""
    plain_files: bool | None = None
    """Whether a supplier's file is taken without the envelope of MAM 7.5. If this is not set, only a sandbox does."""
    activities_at_once: PositiveInt = 8
    """For each party."""
    metrics: str | None = None
    """The `host:port` on which a worker offers Prometheus metrics."""
    endpoints: dict[str, str] = Field(default_factory=dict)
    """The `host:port` of a service. One that is not named here takes any free port on 127.0.0.1."""
