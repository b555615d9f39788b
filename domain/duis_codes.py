"""The DUIS codes that we send, and what we mean by each. docs/duis.md says which are our own choice."""

from collections.abc import Mapping

from domain.device_events import ALERTS

SUCCESS, ACKNOWLEDGED = "I0", "I99"
UNSIGNED = "E54"

RESPONSE_CODES: Mapping[str, str] = {
    SUCCESS: "The request succeeded",
    ACKNOWLEDGED: "The request is accepted, and its response will follow",
    "E1": "The sender is not a known User",
    "E2": "The sender's role may not send this request",
    "E3": "The sender is suspended",
    "E4": "The sender is not the device's supplier or network operator, or may not add this device",
    "E5": "The device's status does not allow the request",
    "E11": "The request is not for this type of device",
    "E12": "The Command Variant is wrong for the request",
    "E13": "The request was posted to the wrong URL",
    "E19": "The inventory has no such device, or a non-device request is not addressed to the DSP",
    "E20": "The hub could not be reached",
    "E21": "The hub was reached, and the device did not answer",
    "E31": "The device has not said what came of a future-dated Command",
    "E40": "The first request of a sequence names a request before it",
    "E41": "The request before it in the sequence is another User's",
    "E42": "The sequence runs in a circle",
    "E43": "The request before it in the sequence did not succeed",
    "E44": "The request before it in the sequence never came",
    "E45": "A non-device request cannot wait in a sequence",
    "E48": "The Service Reference and its variant do not go together, or are not for the Commissioning Party",
    "E49": "The body is not the one that the variant names",
    "E51": "The Signed Pre-Command's payload is not a Command of the request that it names",
    UNSIGNED: "A Critical Command has reached the Access Control Broker with no signature",
    "E55": "The RequestID has been used before",
    "E56": "This DSP does not offer the request",
    "E60": "The device is not a SMETS1 device",
    "E62": "The S1SP refused the request, and its alert says why",
    "E63": "The counter is not above the sender's last for this device and request",
    "E64": "The device holds another supplier's critical credentials",
    "E65": "The signing certificate has the wrong role or key usage",
    "E100": "The signature is missing or wrong, or its certificate is not valid or is not the originator's",
    "E1000": "The ExecutionDateTime is in the past, is more than a year ahead, or has not yet come",
    "E1003": "The period ends before it starts",
    "E1007": "A certificate in the request is not valid",
    "E1008": "The other device is not in the inventory, or is not on this HAN",
    "E050101": "The schedule would never run, or starts more than a year ahead",
    "E050105": "The scheduled request's reference, variant and body do not go together",
    "E050108": "The sender already has 99 schedules on the device",
    "E050201": "The sender has no schedule with that ID to read",
    "W050201": "The sender has no schedule on that device to read",
    "E050301": "The sender has no schedule with that ID to delete",
    "W050301": "The sender has no schedule on that device to delete",
    "E061501": "There is no replacement certificate, or one for a cell that the role does not have",
    "E062101": "A replacement certificate is not of the role that the request names",
    "E062102": "The replacement certificates are not those of the party that is registered for the device",
    "E062103": "Another supplier has the device, so it needs 6.23",
    "E062301": "The replacement certificates are not the sender's own supplier certificates",
    "E062302": "The ImportMPxN is not the device's",
    "E062303": "The CoS Party has refused the request",
    "E062304": "What the CoS Party has signed is not authentic, or is not what was asked for",
    "E080201": "The inventory has nothing that matches",
    "E080301": "The device cannot be decommissioned alone: it is a GPF, or has no status",
    "E080405": "That change of the inventory is not allowed for this device",
    "E080409": "The model is not on the Central Products List, or is of the other generation of SMETS",
    "E080702": "A meter is joined to a PPMID by 8.7.1, and every other join is by 8.7.2",
    "E080902": "A SMETS1 hub does not give security details",
    "E081101": "A meter, and only a meter, is added with an MPAN or MPRN, which must be its own",
    "E081102": "The JoinTimePeriod is over an hour, or the InstallCode is empty or over 16 octets",
    "E081104": "The hub already has a meter of that type",
    "E081202": "The DCC has no Device Log of that old CHF or GPF",
    "E081204": "The sender was not a Responsible Supplier at the old hub",
    "E081205": "The new hub has meters already, or the old hub's HAN has not been restored to this one",
    "E081301": "It is not a Response or an alert that we can read",
    "E081302": "It is from no SMETS2+ device in the inventory, or answers no Command of the sender's",
    "E081303": "Its signature or its MAC is not the device's",
    "E081401": "The inventory has no such SMETS2+ hub",
    "W081401": "It is recorded, but the hub's status in the inventory is not what it implies",
    "E110101": "The Central Products List has no image of that firmware version",
    "E110103": "The image's hash is not the one on the Central Products List",
    "E110105": "The image is not an OTA Header, a Manufacturer Image and a signature, or is too large",
    "W110101": "The devices that the response lists will not be sent the image",
    "E120101": "The WAN Matrix has nothing for that address",
    "E120201": "The inventory already has this device, or bars it",
    "E120203": "The model is not on the Central Products List",
    "E120204": "Only an S1SP adds a CHF and its GPF",
    "C2": "A Commissioning Request is signed in the wrong role",
    "C4": "A Commissioning Request's target is not a SMETS1 device in the inventory",
    "C5": "A Commissioning Request's other device is not a SMETS1 device in the inventory",
    "C062195": "The certificates are not the registered network operator's",
    "C062196": "The certificates are not the registered supplier's",
    "C062197": "The certificates are not all one party's",
    "C062199": "A certificate is not of the role that the request names",
}

DCC_ALERTS: Mapping[str, str] = {
    "N1": "An electricity meter has been decommissioned or withdrawn",
    "N2": "A gas meter has been decommissioned or withdrawn",
    "N5": "A schedule has ended, as its device has been withdrawn or removed",
    "N6": "A schedule has ended, as its device or its hub has been decommissioned",
    "N7": "A request that waited failed its checks when it was due",
    "N8": "A device was pending for 12 months, and has been removed",
    "N9": "A hub has been decommissioned or withdrawn",
    "N11": "A device has not said what came of a future-dated Command",
    "N12": "The hub could not be reached",
    "N13": "The device did not answer",
    "N14": "The request before this one in its sequence did not succeed",
    "N15": "The request before this one in its sequence never came",
    "N16": "A meter has been linked to an MPAN or MPRN",
    "N17": "A schedule has ended, as another party now has its device",
    "N22": "The devices that are listed have not taken the firmware image",
    "N24": "The device is on the HAN",
    "N25": "The device did not appear on the HAN",
    "N26": "A change of supplier cannot be processed",
    "N27": "Another supplier has taken the device",
    "N28": "A device has been suspended",
    "N29": "A device is no longer suspended",
    "N30": "A hub's Device Log has been restored to its replacement",
    "N31": "A GPF's Device Log has been restored to its replacement",
    "N39": "An alert from a PPMID",
    "N42": "Your credentials have been put on a device, or replaced there",
    "N46": "A request is in quarantine, as it passed your threshold",
    "N49": "A device has other firmware than the inventory had, and the inventory is corrected",
    "N50": "A device has firmware that is not on the Central Products List, and will be suspended",
    "N55": "An alert from the S1SP",
    "N56": "A UTRN from the S1SP",
    "N62": "An alert from a SMETS2+ hub",
    "N57": "The hub that your meter shares has new firmware",
}

S1SP_ALERTS: Mapping[str, str] = {
    "S1MC1": "The Commissioning Party has commissioned your meter",
    "S1UT": "Here is the UTRN that you asked for",
    "S1AD1": "The amount is over the S1SP's limit",
    "S1AD2": "The S1SP has had more of this request than its threshold allows",
    "S1FW1": "The image is not signed with a valid certificate that is held for the device's supplier",
    "S1FW2": "The DCO will not authorise the activation",
    "S1NK1": "The S1SP has no PrepaymentKey for the meter",
    "S1C062198": "A Commissioning Request may not be future dated",
    "S1C081198": "The Commissioning Party may not give an InstallCode",
    "S1C081199": "The Commissioning Party may not remove a device",
}

DEVICE_ALERTS: Mapping[str, str] = {f"{code:04X}": alert.description for code, alert in ALERTS.items()} | {
    "8F1E": "The device has refused a Command whose counter has not risen, or that it cannot read",
    "8F30": "The device has refused a Command from a party that has no authority for it",
    "8F3D": "The device has refused a Command whose signature or MAC is wrong",
}


def s1sp_code(response_code: str) -> str:
    """Return the S1SP's Alert Code for a check that it shares with the DSP (MEHRS 2.7.7).

    A code of the S1SP's own is returned as it is.
    """
    if response_code.startswith("S1"):
        return response_code
    return f"S1V{response_code}" if response_code.startswith("E") else f"S1{response_code}"


def meaning(code: str) -> str | None:
    shared = RESPONSE_CODES.get(code.removeprefix("S1V").removeprefix("S1"))
    if code.startswith("S1") and code not in S1SP_ALERTS:
        return shared and f"The S1SP's own check failed: {shared[0].lower()}{shared[1:]}"
    return RESPONSE_CODES.get(code) or DCC_ALERTS.get(code) or S1SP_ALERTS.get(code) or DEVICE_ALERTS.get(code)


def meanings(*codes: str | None) -> str:
    return " ".join(f"{code}: {meaning(code) or 'unknown'}." for code in codes if code)
