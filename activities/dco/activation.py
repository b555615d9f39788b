"""The DCO's authority to activate firmware, which an ESME of EA or EB asks for (TMAD Table B6, ET04)."""

from datetime import datetime

from activities.common.party import PartyActivities
from activities.duis.request_checks import authenticate
from activities.duis.requests.firmware import ActivateFirmware
from devices.protocols.ota import activation_order
from schemas.duis import requests as duis
from schemas.rpc import calls
from schemas.xml.parsing import XmlError
from security.certificates import CertificateError
from security.channel import Refused
from security.custody import PACKAGE_KEY
from security.signatures import sign_octets


def authorise_activation(dco: PartyActivities, asked: calls.Activation, now: datetime) -> calls.Authority:
    """Sign the order to activate an image, if a supplier has signed for this device and the image is listed.

    The DCO checks both for itself, and takes nothing on trust from the S1SP. Raises Refused.
    """
    lists = dco.reference.lists()
    try:
        request, signer = authenticate(duis.parse_request(asked.xml), lists)
        if signer is None:
            raise Refused("the request's signature is wrong")
        lists.repository.confirm_validity(signer, now)
    except (XmlError, CertificateError) as error:
        raise Refused(str(error)) from error
    body, sender = request.body, lists.parties.get(signer.entity or "")
    if not isinstance(body, ActivateFirmware) or body.only_cancels or sender is None or sender.role != "supplier":
        raise Refused("it is not a supplier's request to activate firmware")
    if body.image_hash.upper() not in lists.image_hashes.values():
        raise Refused("the image is not on the Central Products List")
    order = activation_order(request.header.target, bytes.fromhex(body.image_hash))
    return calls.Authority(signature=sign_octets(order, dco.keys.elliptic_key(PACKAGE_KEY)))
