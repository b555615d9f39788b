"""PostgreSQL as people run it: roles, a pooler, a restart, and a server that goes silent."""

import ctypes
import socket
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import psycopg
import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import text
from sqlalchemy.exc import DBAPIError

from domain.errors import InputError
from domain.parties import MIGRATION_PARTIES, Party
from drills import servers
from storage.database import Database, number_above
from storage.parties import TABLES, open_database
from storage.postgresql import as_owner_of_tables, grants
from storage.state_folder import StateFolder
from storage.tables import dsp, mail, reference, s1sp, smets2
from tests.commands import smets1
from tests.servers import need, open_folder
from tests.support import NOW


@pytest.fixture(scope="module")
def server():
    need("initdb", "psql", "pgbouncer")
    with open_folder() as folder, servers.postgresql(folder / "postgresql") as running:
        running.execute(smets1("database", "grants", "--home", folder / "nowhere").stdout)
        yield running


def opened(folder, url, owner="s1sp", tables=s1sp):
    return closing(Database(folder / f"{owner}.db", owner, [tables.Base.metadata], url))


def ask(database, sql):
    with database.read() as session:
        return session.scalar(text(sql))


def count_a_visit(database, chf):
    with database.write(chf) as session:
        row = session.get(s1sp.HomeKeys, chf) or s1sp.HomeKeys(chf=chf, visits=0)
        row.visits += 1
        session.add(row)
    return row.visits


def test_a_party_reads_the_reference_data_and_nothing_of_another_partys(server, tmp_path):
    with opened(tmp_path, server.url("smets1_reference"), "reference", reference):
        pass
    with opened(tmp_path, server.url("smets1_dco"), "reference", reference) as lists:
        assert ask(lists, "SELECT count(*) FROM alembic_version") == 1
        with pytest.raises(DBAPIError, match="permission denied"), lists.write() as session:
            session.execute(text("DELETE FROM alembic_version"))
    with opened(tmp_path, server.url("smets1_s1sp")), opened(tmp_path, server.url("smets1_operator")):
        with pytest.raises(InputError, match=r"permission denied.*smets1 database grants") as refusal:
            opened(tmp_path, server.url("smets1_dco"))
        assert "lost" not in str(refusal.value)


def test_what_the_operator_is_the_first_to_open_is_still_the_partys(server, tmp_path):
    with opened(tmp_path, server.url("smets1_operator"), "dsp", dsp) as operators, operators.write() as session:
        number_above(session, dsp.UserMessage.number, 2**40)
    with opened(tmp_path, server.url("smets1_dsp"), "dsp", dsp) as own, own.write() as session:
        session.add(post := dsp.UserMessage(user_id="user", code="I0", made_at=NOW, body=b""))
    assert post.number == 2**40 + 1
    with opened(tmp_path, server.url("smets1_operator"), "dsp", dsp) as operators, operators.write() as session:
        assert session.scalar(text(as_owner_of_tables("dsp"))) == "smets1_dsp"


def test_writers_wait_only_for_their_own_homes(server, tmp_path):
    with opened(tmp_path, server.url("smets1_s1sp")) as database, ThreadPoolExecutor() as threads:
        with database.write("one") as session:
            session.add(s1sp.HomeKeys(chf="one", visits=7))
            session.flush()
            same, other = (threads.submit(count_a_visit, database, chf) for chf in ("one", "two"))
            assert other.result(20) == 1
            assert not same.done()
        assert same.result(20) == 8


def test_writers_about_different_homes_can_begin_one_counter_together(server, tmp_path):
    def count(chf):
        with database.write(chf) as session:
            together.wait()
            return mail.next_count(session, "request")

    together = threading.Barrier(6, timeout=20)
    with opened(tmp_path, server.url("smets1_dco"), "dco", mail) as database, ThreadPoolExecutor(6) as threads:
        assert sorted(threads.map(count, "abcdef")) == [1, 2, 3, 4, 5, 6]


def test_two_parties_share_a_pooler_and_a_restart_loses_nothing(server, tmp_path):
    pooling = servers.pgbouncer(server.folder.with_name("pooler"), server, ["smets1_operator"])
    with (
        pooling as port,
        opened(tmp_path, url := server.url("smets1_operator", port)) as first,
        opened(tmp_path, url, "validator") as second,
    ):
        with ThreadPoolExecutor(8) as threads:
            counts = list(threads.map(lambda each: count_a_visit(each, "pooled"), [first, second] * 20))
        assert sorted(counts) == sorted([*range(1, 21)] * 2)
    with opened(tmp_path, server.url("smets1_s1sp")) as direct:
        server.control("--mode=fast", "restart")
        assert count_a_visit(direct, "pooled") == 21


def test_waiting_writers_do_not_fill_a_pooler_for_good(server, tmp_path):
    """The holder of a lock may need a second connection, as for the reference data."""
    pooling = servers.pgbouncer(server.folder.with_name("small"), server, ["smets1_s1sp"], pool_size=3)
    with (
        pooling as port,
        opened(tmp_path, server.url("smets1_s1sp", port)) as database,
        ThreadPoolExecutor(9) as threads,
    ):
        with database.write() as session:
            assert session.scalar(text("SHOW lock_timeout")) == "0"
            waiting = [threads.submit(count_a_visit, database, f"waiter {number}") for number in range(8)]
            time.sleep(0.5)
            assert threads.submit(ask, database, "SELECT 1").result(20) == 1
        assert [each.result(20) for each in waiting] == [1] * 8


def test_the_options_in_a_url_are_kept(server, tmp_path):
    url = server.url("smets1_s1sp") + "?application_name=ours&options=-c%20statement_timeout%3D77s"
    with opened(tmp_path, url) as database:
        assert (ask(database, "SHOW application_name"), ask(database, "SHOW statement_timeout")) == ("ours", "77s")
        assert ask(database, "SHOW search_path") == "s1sp"


class Relay:
    """Stands for a server's address. When it fails over, its old connections drop every packet, and reset none."""

    def __init__(self, port):
        self._target, self._listener, self._callers = port, socket.create_server(("127.0.0.1", 0)), []
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                caller, server = self._listener.accept()[0], socket.create_connection(("127.0.0.1", self._target))
                self._callers.append((caller, server))
                for ends in ((caller, server), (server, caller)):
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    @staticmethod
    def _copy(source, to):
        with suppress(OSError):
            while octets := source.recv(65536):
                to.sendall(octets)

    def fail_over(self):
        so_attach_filter, drop_all = 26, ctypes.create_string_buffer(struct.pack("HBBI", 0x06, 0, 0, 0))
        for caller, server in self._callers:
            caller.setsockopt(socket.SOL_SOCKET, so_attach_filter, struct.pack("HP", 1, ctypes.addressof(drop_all)))
            server.shutdown(socket.SHUT_RDWR)

    def close(self):
        for each in (self._listener, *(end for ends in self._callers for end in ends)):
            each.close()


def test_a_server_that_goes_silent_is_given_up_and_the_next_is_used(server, tmp_path):
    with (
        closing(Relay(server.port)) as relay,
        opened(tmp_path, server.url("smets1_s1sp", relay.port) + "?tcp_user_timeout=1000") as database,
    ):
        assert count_a_visit(database, "silent") == 1
        began = time.monotonic()

        def write_through_a_failover():
            with database.write("silent") as session:
                session.get(s1sp.HomeKeys, "silent").visits = 99
                relay.fail_over()

        with pytest.raises(DBAPIError, match="timed out"):
            write_through_a_failover()
        assert count_a_visit(database, "silent") == 2
        assert time.monotonic() - began < 20
    with opened(tmp_path, server.url("smets1_s1sp")) as usual, usual.read() as session:
        assert session.connection().connection.driver_connection.info.get_parameters()["tcp_user_timeout"] == "30000"


def test_a_deployment_from_before_the_cos_party_opens_with_the_roles_that_it_has(server, tmp_path, monkeypatch):
    server.execute("CREATE DATABASE earlier")
    with psycopg.connect(server.url().removesuffix("postgres") + "earlier", autocommit=True) as connection:
        connection.execute("\n".join(grants(MIGRATION_PARTIES, "earlier_")))
    monkeypatch.setenv("SMETS1_DATABASE", server.url("earlier_operator").removesuffix("postgres") + "earlier")
    home = StateFolder(tmp_path)
    names = home.names_here(list(Party))
    for name in names:
        open_database(home, name).close()
    assert names == list(MIGRATION_PARTIES)
    home.keys(Party.COS_PARTY).path.mkdir(parents=True)
    assert home.names_here(list(Party)) == list(Party)


def test_the_revision_for_smets2_gives_postgresql_todays_tables(postgresql, tmp_path, monkeypatch):
    monkeypatch.setenv("SMETS1_DATABASE", postgresql)
    for party, undoing in (
        (Party.DSP, f"DROP TABLE counters, {', '.join(smets2.Base.metadata.tables)}"),
        (Party.REQUESTING_PARTY, "ALTER TABLE migrations DROP COLUMN replaced_at"),
    ):
        with closing(open_database(StateFolder(tmp_path), party)) as earlier, earlier.write() as session:
            session.execute(text(undoing))
            session.execute(text("UPDATE alembic_version SET version_num = '0005'"))
        with closing(open_database(StateFolder(tmp_path), party)) as upgraded, upgraded.read() as session:
            assert compare_metadata(MigrationContext.configure(session.connection()), list(TABLES[party])) == []
