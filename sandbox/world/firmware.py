"""Playing a manufacturer and a supplier: making a firmware image, having it listed, and signing it."""

import hashlib
import random
import tempfile
from base64 import b64encode
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from activities.duis.requests.firmware import ActivateFirmware, UpdateFirmware
from activities.duis.upgradable import UPGRADABLE
from devices.protocols.ota import OtaImage
from domain.devices import DeviceModel, DeviceType
from domain.errors import InputError
from sandbox.world.packing import duis_key_of
from sandbox.world.world import World
from schemas.tabular.tables import write_table
from schemas.user_files.reference import CertifiedProduct
from security.custody import read_signer
from security.signatures import sign_octets
from storage.reference_files import LIST_FILES, load_reference
from storage.state_folder import write_whole


class Release(NamedTuple):
    """The two requests that upgrade a device, and who is to send them."""

    user_id: str
    update: UpdateFirmware
    activate: ActivateFirmware


def release(world: World, device_id: str, version: str, size: int, now: datetime) -> Release:
    """Make, sign and list an image for the device's model, and return the requests that upgrade the device.

    The same version and size give the same Manufacturer Image.
    """
    site = world.estate.find(device_id)
    device = next((each for each in site.home.devices.values() if each.id == device_id), None) if site else None
    if site is None or device is None or device.model.device_type not in UPGRADABLE:
        raise InputError(
            f"The sandbox has no hub or meter {device_id}. `smets1 inventory MPXN` lists a home's devices."
        )
    account, model = site.home.account, device.model.model_copy(update={"firmware": version})
    mpxn = account.mprn if model.device_type is DeviceType.GSME else account.mpan
    row = world.reference.registrations([mpxn]).on(mpxn, now.date())
    supplier = world.reference.lists().by_signifier.get(row.supplier) if row else None
    if supplier is None or (key := duis_key_of(world.home, supplier.user_id)) is None:
        raise InputError(f"The sandbox has no key of the supplier of {device_id}, and so cannot sign for it.")
    content = random.Random(model.model_dump_json()).randbytes(size)
    image = OtaImage(model.manufacturer, version, content, sign_octets(content, read_signer(key).key))
    image_hash = hashlib.sha256(content).hexdigest().upper()
    have_listed(world, {model: "SMETS V1.2"}, {model: image_hash})
    update = UpdateFirmware(encoded_image=b64encode(image.encode()).decode(), version=version, device_list=device_id)
    return Release(supplier.user_id, update, ActivateFirmware(image_hash=image_hash))


def have_listed(world: World, models: dict[DeviceModel, str], image_hashes: dict[DeviceModel, str]) -> None:
    """Add these models and image hashes to the Central Products List.

    Only that list is loaded, as the others may have been replaced since the world was made.
    """
    lists, name = world.reference.lists(), LIST_FILES[CertifiedProduct]
    versions, hashes = models | lists.certified, lists.image_hashes | image_hashes
    rows = [
        CertifiedProduct(**dict(each), smets_version=version, image_hash=hashes.get(each))
        for each, version in versions.items()
    ]
    write_whole(world.home.path / "reference" / name, content := write_table(CertifiedProduct, rows))
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / name).write_bytes(content)
        load_reference(world.home, Path(folder))
