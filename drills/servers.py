"""PostgreSQL, PgBouncer and an object store, each on loopback and in a folder of its own."""

import json
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from drills import programs
from drills.programs import SERVER_USER, find, run
from sandbox.processes.servers import free_port
from storage.files import Bucket


def _folder_for_a_server(folder: Path) -> Path:
    folder.mkdir(parents=True)
    if SERVER_USER:
        shutil.chown(folder, SERVER_USER)
    return folder


@dataclass(frozen=True)
class Postgresql:
    """A PostgreSQL server that a drill has started."""

    folder: Path
    port: int

    def url(self, role: str = "admin", port: int | None = None) -> str:
        return f"postgresql://{role}@127.0.0.1:{port or self.port}/postgres"

    def control(self, *arguments: str) -> None:
        """Run `pg_ctl` on the server with these arguments."""
        options = f"-h 127.0.0.1 -p {self.port} -k {self.folder} -c max_connections=300"
        run([find("pg_ctl"), "-D", "data", "--log=log", "-o", options, *arguments], SERVER_USER, cwd=self.folder)

    def execute(self, sql: str) -> str:
        return run([find("psql"), "--no-psqlrc", "--quiet", "--set=ON_ERROR_STOP=1", self.url()], given=sql)

    def dump(self, schema: str) -> str:
        return run([find("pg_dump"), f"--schema={schema}", self.url()])

    def put_back(self, schema: str, dump: str) -> None:
        """Replace a schema with a dump of it."""
        self.execute(f"DROP SCHEMA {schema} CASCADE;\n{dump}")


@contextmanager
def postgresql(folder: Path) -> Iterator[Postgresql]:
    """Run a new PostgreSQL server in this folder while the context is open."""
    server = Postgresql(_folder_for_a_server(folder), free_port())
    options = ["--username=admin", "--auth=trust", "--encoding=UTF8", "--no-sync"]
    run([find("initdb"), "-D", "data", *options], SERVER_USER, cwd=folder)
    server.control("start")
    try:
        yield server
    finally:
        server.control("--mode=immediate", "stop")


@contextmanager
def pgbouncer(folder: Path, server: Postgresql, roles: Iterable[str], pool_size: int = 20) -> Iterator[int]:
    """Run PgBouncer, and yield its port. It pools by transaction, the mode that keeps the least state."""
    port = free_port()
    (_folder_for_a_server(folder) / "users").write_text("".join(f'"{role}" ""\n' for role in roles))
    (folder / "settings").write_text(
        f"[databases]\npostgres = host=127.0.0.1 port={server.port}\n"
        f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
        "auth_type = trust\nauth_file = users\npool_mode = transaction\nmax_client_conn = 1000\n"
        f"default_pool_size = {pool_size}\nserver_login_retry = 1\nlog_connections = 0\nlog_disconnections = 0\n"
    )
    with programs.serving(programs.start([find("pgbouncer"), "settings"], folder, SERVER_USER), port, folder / "log"):
        yield port


@dataclass(frozen=True)
class Store:
    """The values of the settings `store` and `store_options` for a drill's object store."""

    url: str
    options: dict[str, str]


@contextmanager
def object_store(folder: Path) -> Iterator[Store]:
    """Run SeaweedFS as an S3 store, on loopback alone.

    By default it would bind the machine's outside address, and open a catalogue and an IAM service.
    """
    key, secret = "drill", secrets.token_hex(16)
    identity = {"name": key, "credentials": [{"accessKey": key, "secretKey": secret}], "actions": ["Admin"]}
    folder.mkdir(parents=True)
    (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
    ports = {
        f"{part}.port{kind}": free_port() for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")
    }
    command = [find("weed"), "server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"]
    command += ["-s3", "-s3.config=s3.json", "-s3.iam=false", "-s3.port.iceberg=0"]
    command += ["-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"]
    command += ["-master.volumeSizeLimitMB=256", "-volume.max=40", "-master.raftHashicorp"]
    command += (f"-{name}={port}" for name, port in ports.items())
    endpoint = f"http://127.0.0.1:{ports['s3.port']}"
    options = {"endpoint": endpoint, "region": "us-east-1", "access_key_id": key, "secret_access_key": secret}
    with programs.serving(programs.start(command, folder), ports["s3.port"], folder / "log"):
        store = Store("s3://smets1/drill", options)
        programs.wait_for(lambda: _takes_a_file(Bucket(folder, store.url, options), folder), "The object store")
        yield store


def _takes_a_file(bucket: Bucket, root: Path) -> bool:
    """Return whether a file can be written to the store. SeaweedFS makes the bucket at the first such write."""
    with suppress(OSError):
        bucket.write(root / "ready", b"yes")
        return True
    return False
