"""`make cluster`: two workers to a party, with keys in SoftHSM, while one is killed and PostgreSQL is restarted."""

import asyncio
import time
from pathlib import Path

from domain.parties import Party
from drills.deployment import deployed


async def run(folder: Path, homes: int, seed: int) -> list[str]:
    """Migrate the homes while killing a worker and restarting PostgreSQL, and return any faults."""
    async with deployed(folder, workers_to_a_party=2, with_module=True) as cluster:
        await cluster.start_workers()
        print(f"{len(cluster.workers)} workers are running, each with its own folder and token.", flush=True)
        began = time.monotonic()
        await asyncio.to_thread(cluster.authorise, homes)

        await cluster.wait_until(0.35)
        [each for each in cluster.workers if each.party is Party.S1SP][seed % 2].stop()
        print(f"{time.monotonic() - began:4.0f} s: one of the S1SP's workers is killed, and stays dead.", flush=True)

        await cluster.wait_until(0.6)
        await asyncio.to_thread(cluster.database.control, "--mode=fast", "restart")
        print(f"{time.monotonic() - began:4.0f} s: PostgreSQL has been restarted.", flush=True)

        await cluster.settle()
        seconds = time.monotonic() - began
        print(f"{seconds:4.0f} s: {homes} homes have ended, at {homes / seconds:.2f} a second.", flush=True)
        return await asyncio.to_thread(cluster.faults)
