"""Keys in a PKCS#11 module, which here is SoftHSM, and their rotation with it and without."""

import os
import shutil
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import pkcs11
import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding
from cryptography.hazmat.primitives.keywrap import aes_key_unwrap, aes_key_wrap
from pkcs11 import Attribute, ObjectClass

from domain.errors import InputError
from domain.parties import MESSAGE_SIGNERS, Party
from drills.tokens import make_tokens
from operations.doctor.keys import KeyChecks
from sandbox.world.world import World
from security.encryption import DecryptionError, encrypt_device_key, new_key
from security.hardware import module
from security.hardware.keys import ModuleTransportKey
from security.signatures import is_signed, sign_octets
from storage.state_folder import StateFolder
from tests.commands import data, smets1
from tests.servers import need
from tests.support import NOW, under_way
from tests.test_rotation import PLOT, rotate_in_flight


def use_module(folder, patch):
    """SoftHSM reads its settings as it is loaded."""
    need("softhsm2-util")
    tokens = make_tokens(folder, Party)
    for name, value in tokens.variables.items():
        patch.setenv(name, value)
    for name, value in tokens.settings.items():
        patch.setenv(f"SMETS1_PKCS11__{name.upper()}", value)
    pkcs11.unload(tokens.settings["library"])
    module._token.cache_clear()
    return tokens


@pytest.fixture(scope="class")
def homes(tmp_path_factory):
    """One whose keys have moved into the module, and a copy from before that."""
    folder = tmp_path_factory.mktemp("hardware")
    World.create(StateFolder(folder / "home"), NOW).close()
    before = StateFolder(shutil.copytree(folder / "home", folder / "before"))
    assert before.settings.pkcs11 is None
    with pytest.MonkeyPatch.context() as patch:
        use_module(folder, patch)
        moved = data("keys", "import", folder / "safe", "--home", folder / "home")["moved"]
        assert moved["dco"] == sorted(each.name for each in before.keys("dco").path.iterdir())
        yield StateFolder(folder / "home"), before


class TestAnImportedHome:
    def test_no_key_is_left_in_a_file_or_can_be_read_from_the_module(self, homes):
        home, _ = homes
        files = [each for each in home.path.glob("parties/*/keys/*") if b"PRIVATE" in each.read_bytes()]
        assert ([each.name for each in files], list(home.path.glob("parties/*/keys/storage*"))) == (["tls.pem"], [])
        with home.keys("dco").hardware.token.session() as session:
            held = [*session.find(ObjectClass.PRIVATE_KEY), *session.find(ObjectClass.SECRET_KEY)]
            assert len(held) == 5
            assert {(each[Attribute.SENSITIVE], each[Attribute.EXTRACTABLE]) for each in held} == {(True, False)}
        again = data("keys", "import", home.path.with_name("safe"), "--home", home.path)
        assert not any(again["moved"].values())

    def test_it_signs_decrypts_and_seals_as_the_files_did(self, homes):
        now, before = (each.keys("dco") for each in homes)
        key, signature = new_key(), sign_octets(b"x", now.elliptic_key("packages"))
        assert is_signed(b"x", signature, before.elliptic_key("packages").public_key())
        assert now.decrypter.device_key(encrypt_device_key(key, before.decrypter.key.public_key())) == key
        assert now.vault.open(before.vault.seal(key, "row"), "row") == key
        assert before.vault.open(now.vault.seal(key, "row"), "row") == key
        with pytest.raises(DecryptionError):
            now.vault.open(before.vault.seal(key, "row"), "another row")
        for spoilt in (b"", b"\xff" * 256, b"\0" + os.urandom(255)):
            for decrypt in (now.decrypter.device_key, now.master_keys.receive):
                with pytest.raises(DecryptionError):
                    decrypt(b64encode(spoilt).decode())

    def test_a_master_key_is_used_only_through_its_handle(self, homes):
        keys, master, key = homes[0].keys("dco"), new_key(), new_key()
        masters = keys.master_keys
        handle, successor = masters.receive(encrypt_device_key(master, keys.decrypter.key.public_key())), masters.make()
        assert master not in handle
        for each in (handle, masters.renew(handle), masters.renew(master), master):  # The last is from before a module.
            assert masters.wrap(key, each) == aes_key_wrap(master, key)
        taken = aes_key_unwrap(master, masters.wrap_held(successor, handle))
        assert (taken in successor, masters.wrap(key, successor)) == (False, aes_key_wrap(taken, key))
        with masters.token.session() as session:
            assert list(session.raw.get_objects({Attribute.TOKEN: False})) == []

    def test_a_module_that_has_the_padding_unwraps_a_master_key_unseen(self, homes, monkeypatch):
        """SoftHSM has it only with SHA-1."""
        sha1 = padding.OAEP(padding.MGF1(hashes.SHA1()), hashes.SHA1(), None)
        keys, master = homes[0].keys("dco"), new_key()
        masters, public = replace(keys.master_keys, padding=sha1), keys.decrypter.key.public_key()
        assert (masters.receives_unseen, keys.master_keys.receives_unseen) == (True, False)
        assert keys.decrypter.key.decrypt(public.encrypt(master, sha1), sha1) == master
        monkeypatch.delattr(ModuleTransportKey, "decrypt")
        handle = masters.receive(b64encode(public.encrypt(master, sha1)).decode())
        assert masters.wrap(bytes(16), handle) == aes_key_wrap(master, bytes(16))
        for spoilt in (public.encrypt(bytes(32), sha1), bytes(256)):
            with pytest.raises(DecryptionError):
                masters.receive(b64encode(spoilt).decode())

    def test_many_threads_can_use_it(self, homes):
        keys = homes[0].keys("dco")

        def use(_):
            return keys.vault.open(keys.vault.seal(keys.master_keys.wrap(bytes(16), keys.master_keys.make()), "a"), "a")

        with ThreadPoolExecutor(16) as threads:
            assert len(set(threads.map(use, range(1000)))) == 1000

    def test_doctor_passes_the_keys_and_says_what_the_module_lacks(self, homes):
        with closing(World(homes[0])) as world:
            found = [each for name in Party for each in KeyChecks(homes[0], name, world.reference.lists(), NOW).run()]
        assert [(each.subject, each.status) for each in found if each.status != "ok"] == [
            ("dco/master keys", "warning")
        ]

    def test_a_destroyed_key_is_gone_from_the_module(self, homes):
        keys, role = homes[0].keys("dsp"), MESSAGE_SIGNERS[Party.DSP]
        keys.destroy(role)
        with pytest.raises(InputError, match="must be one P-256 key pair"):
            keys.hardware.elliptic_key(role)

    def test_an_outage_of_the_module_is_no_verdict_and_passes(self, homes):
        keys = homes[0].keys("dco")
        sealed, encrypted = keys.vault.seal(b"secret", "row"), encrypt_device_key(bytes(16), keys.decrypter.key.public)
        for use in (lambda: keys.vault.open(sealed, "row"), lambda: keys.master_keys.receive(encrypted)):
            use()
            pkcs11.lib(str(homes[0].settings.pkcs11.library)).reinitialize()
            with pytest.raises(OSError, match="hardware module"):
                use()
            assert use()

    @pytest.mark.parametrize(
        ("name", "said"), [("PIN", "refuses the PIN"), ("TOKEN", "one token named"), ("LIBRARY", "cannot be loaded")]
    )
    def test_a_wrong_setting_is_named(self, homes, name, said):
        variables = os.environ | {f"SMETS1_PKCS11__{name}": "mistaken"}
        assert said in smets1("keys", "rotate", "--prepare", "--home", homes[0].path, env=variables, code=2).stderr


async def test_keys_that_moved_into_a_module_rotate_with_homes_in_flight(tmp_path, monkeypatch):
    create = World.create

    def create_and_import(home, *arguments):
        create(home, *arguments).close()
        use_module(tmp_path, monkeypatch)
        smets1("keys", "import", tmp_path / "safe", "--home", home.path)
        del home.settings
        return World(home)

    monkeypatch.setattr(World, "create", create_and_import)
    async with under_way(PLOT, tmp_path) as run:
        assert run.world.home.keys("dco").hardware
        await rotate_in_flight(run)
