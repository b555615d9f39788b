"""The whole run of checks, in the order in which the things checked depend on each other.

What cannot be reached is one fault, and the checks that depend on it are left out.
"""

import asyncio
import os
from collections.abc import Awaitable, Callable, Collection
from datetime import datetime

from temporalio.client import Client

from activities.control_centre.watch import RETIRED_BY_DECOMMISSIONING
from domain.errors import InputError
from domain.parties import MIGRATION_PARTIES, Party
from operations.doctor.databases import REFERENCE, check_database
from operations.doctor.endpoints import check_endpoint, services_of
from operations.doctor.findings import DoctorCheck, Finding
from operations.doctor.keys import KeyChecks
from operations.doctor.reference import Loaded, check_reference
from operations.doctor.temporal import check_temporal
from storage.state_folder import StateFolder


async def examine(
    home: StateFolder, connect: Callable[[], Awaitable[Client]], parties: Collection[Party], now: datetime
) -> list[Finding]:
    """Run every check, and return the findings. The databases and keys of `parties` should be within reach."""
    in_temporal, in_home = await asyncio.gather(
        _examine_temporal(home, connect), asyncio.to_thread(examine_home, home, parties, now)
    )
    return in_temporal + in_home


async def _examine_temporal(home: StateFolder, connect: Callable[[], Awaitable[Client]]) -> list[Finding]:
    check = DoctorCheck("temporal", "server")
    try:
        client = await connect()
    except InputError as error:
        return [check.refusal(error)]
    except OSError as error:
        return [check.fault(f"{error.filename} cannot be read: {error.strerror}.", "Run this as the workers' user.")]
    return await check_temporal(
        client, RETIRED_BY_DECOMMISSIONING if _is_decommissioned(home) else (), _all_names(home)
    )


def _is_decommissioned(home: StateFolder) -> bool:
    """Return whether the deployment has been decommissioned, or False if that cannot be read.

    A state folder or a store that cannot be read is reported by another check.
    """
    try:
        return home.is_decommissioned
    except (InputError, OSError):
        return False


def _all_names(home: StateFolder) -> list[str]:
    """Return the names of the parties that need a worker.

    If the settings cannot be read, which another check reports, return the usual parties of a migration.
    """
    try:
        return home.settings.policy.names_of(*(each for each in Party if each not in home.unneeded_parties))
    except (InputError, OSError):
        return list(MIGRATION_PARTIES)


def examine_home(home: StateFolder, parties: Collection[Party], now: datetime) -> list[Finding]:
    """Run the checks that need no Temporal: settings, databases, store, keys, reference data and endpoints."""
    check = DoctorCheck("home", "settings")
    findings = [check.guarded(lambda: _home(check, home), "Run this as the workers' user.")]
    if findings[0].status == "fault":
        return findings
    names = [each for each in home.names_here(parties) if each not in home.unneeded_parties]
    findings += [check_database(home, owner) for owner in (REFERENCE, *names)]
    if home.settings.store or home.settings.journal:
        findings.append(_check_store(home))
    elif not home.keeps_journal and any(map(home.settings.database_of, names)):
        detail = "There is no journal, so a restore would lose meters' keys."
        findings.append(
            DoctorCheck("store", "journal").warning(detail, "Set store or journal, as docs/backup.md says.")
        )
    loaded = None
    try:
        loaded = Loaded(home)
    except (InputError, OSError):
        findings.append(
            DoctorCheck("reference data", "contents").fault("It cannot be read.", "Mend its database first.")
        )
    for name in names:
        findings += KeyChecks(home, name, loaded.lists if loaded else None, now).run()
    if loaded:
        findings += check_reference(loaded, now)
    findings += [check_endpoint(home, service) for service in services_of(home)]
    return findings


def _check_store(home: StateFolder) -> Finding:
    def look() -> Finding:
        home.files.folders(home.path / "exchange")
        home.journal_files.folders(home.journal)
        return check.ok("It can be listed.")

    check = DoctorCheck("store", home.settings.store or home.settings.journal or "")
    return check.guarded(look, "Start it, or correct store, journal and store_options.")


def _home(check: DoctorCheck, home: StateFolder) -> Finding:
    home.require()
    try:
        _ = home.settings
    except InputError as error:
        return check.fault(str(error), "Correct it. docs/reference.md lists every setting.")
    if not os.access(home.path, os.W_OK):
        return check.warning(f"This user cannot write to {home.path}.", "See that the workers' user can.")
    return check.ok(f"{home.path} is a {'sandbox' if home.is_sandbox else 'home'}, and its settings can be read.")
