"""The `smets1 probe` command, which makes read-only checks on one hub or meter."""

import os
import re
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cli.common import FINDING, JsonOption, print_json, say
from domain.devices import DeviceType

if TYPE_CHECKING:
    from devices.drivers.link import Link
    from devices.probe.checks import ProbeFinding


def probe(
    address: Annotated[str, typer.Argument(metavar="HOST:PORT", help="With no port, the profile's.")],
    profile_file: Annotated[
        Path | None, typer.Option("--profile", metavar="FILE", help="Default: the built-in profile.")
    ] = None,
    keys: Annotated[Path | None, typer.Option(metavar="FILE", help="As `smets1 sandbox expose` prints them.")] = None,
    device: Annotated[
        list[str] | None, typer.Option(metavar="TYPE", help="CHF, GPF, ESME or GSME. May be repeated. Default: all.")
    ] = None,
    system_title: Annotated[str | None, typer.Option(metavar="HEX", help="Ours. Default: a random one.")] = None,
    timeout: Annotated[float, typer.Option(min=0.01, max=3600, help="Seconds to wait for each answer.")] = 5,
    trace: Annotated[bool, typer.Option("--trace", help="Show each message, decoded.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Make the read-only checks of Tables A2 and A3 on one hub or meter. Exits 1 if any fails. It never writes.

    Example: smets1 probe 127.0.0.1:4059 --keys keys.txt
    """
    from devices.probe.checks import Probe, ProbeFinding
    from devices.probe.keys import read_keys
    from devices.probe.trace import describe
    from schemas.user_files.profiles import BUILT_IN
    from storage.reference_files import read_profile

    profile = read_profile(profile_file) if profile_file else BUILT_IN
    host, port = _host_and_port(address, profile.port)
    findings, messages = list[ProbeFinding](), list[dict[str, str]]()

    def report(finding: ProbeFinding) -> None:
        findings.append(finding)
        if not as_json:
            _print(finding)

    def observe(is_ours: bool, apdu: bytes) -> None:
        messages.append({"direction": "sent" if is_ours else "received", "message": describe(apdu)})
        if not as_json:
            say(f"  {'>' if is_ours else '<'} {messages[-1]['message']}")

    Probe(
        connect=lambda: _connect(host, port, timeout),
        profile=profile,
        accesses=read_keys(keys) if keys else {},
        system_title=_title(system_title),
        now=datetime.now(UTC),
        report=report,
        observe=observe if trace else None,
    ).run(_devices(device or []))
    counts = Counter(each.result for each in findings)
    passed = counts["passed"] > 0 and not counts["failed"]
    if as_json:
        result = {"host": host, "port": port, "profile": profile.name, "passed": passed, "checks": findings}
        print_json(result | ({"trace": messages} if trace else {}))
    else:
        say(f"\n{counts['passed']} passed, {counts['failed']} failed, {counts['skipped']} skipped.")
    if not passed:
        raise typer.Exit(FINDING)


def _print(finding: "ProbeFinding") -> None:
    say(f"{finding.result:<8}{finding.step:<13}{finding.device:<5}{finding.check}: {finding.detail}")
    if finding.advice:
        say(f"{'':<8}{finding.advice}")


def _host_and_port(address: str, usual_port: int) -> tuple[str, int]:
    parts = re.fullmatch(r"(\[[0-9A-Za-z:.%]+\]|[^\s:/\[\]]+)(?::([0-9]{1,5}))?", address.strip())
    if parts is None or not 0 < (port := int(parts[2] or usual_port)) < 2**16:
        raise typer.BadParameter("write it like 127.0.0.1:4059 or [::1]:4059.", param_hint="HOST:PORT")
    return parts[1].strip("[]"), port


def _connect(host: str, port: int, timeout: float) -> "Link":
    from devices.drivers.link import HubGone, Link

    try:
        return Link.connect(f"{host}:{port}", timeout)
    except (OSError, UnicodeError) as error:
        raise HubGone(f"there is no connection: {error}") from error


def _title(given: str | None) -> bytes:
    """Return the system title that was given, or else a random one.

    With a random one, no earlier user of the keys can have had the same initialisation vectors.
    """
    if given is None:
        return os.urandom(8)
    if not re.fullmatch("[0-9A-Fa-f]{16}", digits := re.sub("[-: ]", "", given)):
        raise typer.BadParameter("a system title is 16 hex digits.", param_hint="--system-title")
    return bytes.fromhex(digits)


def _devices(names: list[str]) -> list[DeviceType]:
    from devices.probe.checks import DEVICES

    if any(each.upper() not in DEVICES for each in names):
        raise typer.BadParameter(f"a device is one of {', '.join(DEVICES)}.", param_hint="--device")
    return [DeviceType(each.upper()) for each in names]
