"""What it means when each step fails, in our own words."""

from collections.abc import Mapping

from domain.remedies import Remedy


def _each(remedy: Remedy, meanings: Mapping[str, str]) -> dict[str, tuple[str, Remedy]]:
    """Return each step's meaning, paired with this remedy.

    Steps that mean the same share one key of `meanings`, with spaces between.
    """
    return {step: (meaning, remedy) for steps, meaning in meanings.items() for step in steps.split()}


_TABLE_6_3 = (
    *(
        what.format(kind)
        for kind in ("ESME", "GSME", "PPMID", "IHD", "CAD")
        for what in ("add the {} to the inventory", "put the {} on the hub's whitelist")
    ),
    *("hand the ESME to its supplier", "hand the GSME to its supplier", "commission the ESME", "commission the GSME"),
    *("join the ESME to the PPMID", "join the PPMID to the ESME", "join the GPF to the GSME"),
    *("hand the GPF to its supplier", "hand the ESME to its network operator", "hand the GPF to its network operator"),
)

STEPS: Mapping[str, tuple[str, Remedy]] = {
    **_each(
        Remedy.MAKE_FILE_AGAIN,
        {
            "5.9.1": "A file is not valid against the schema, or has the wrong name or creator",
            "5.9.2": "A file's signature does not match its content",
            "5.9.3": "A file was signed in the wrong role",
            "5.9.4": "A file's certificate is expired, revoked or not trusted",
            "5.9.5 5.9.6 5.9.7 5.9.8 5.9.9": "A file's counter has been seen before, or has not risen",
            "5.8": "An MCF that its supplier is to commission has homes of suppliers that are not Affiliates",
            "5.9.10": "An MCF of group EA or EB names more than one supplier",
            "5.15(a)": "The DCO cannot decrypt its part of the MEF",
            "5.23(a) 5.23(b)": "The S1SP cannot decrypt or read its part of the MEF",
            "12.15 15.3 16.16": "The MEF holds the wrong kinds of key for its group",
            "6.1": "The Commissioning Party was sent an MCF that the supplier is to commission",
            "6.3(a) 6.3(c)": "The Commissioning Party has no MCF that matches the SCF",
            "5.28": "The SCF did not arrive",
            "6.4": "The COF did not arrive",
        },
    ),
    **_each(
        Remedy.FIND_LOST_FILE,
        {
            "5.12(a)": "No MVF was authenticated in time",
            "5.12(b) 5.19(b) 5.25.1.2": "The MVF does not pass the home",
            "5.16 5.17": "The DCO held the MEF for as long as it may, and discarded it",
            "5.18 5.24": "The file set was not complete within 24 hours",
            "5.12(f)": "The home was cut over, but is not in the MGF or, in group DA, the MEF",
            "5.19(a) 5.25.1.1": "The home is in the MGF or the MEF, but not in the MCF",
        },
    ),
    **_each(
        Remedy.UPGRADE,
        {
            "5.10.1": "A device's model is not on the Central Products List",
            "5.10.2": "A device's model is not allowed in its group",
            "5.10.3": "The devices are not an eligible combination",
            "5.12(d)": "The devices do not have their pre-migration configuration",
            "15.9.5.ET04": "The electricity meter did not take its protective settings",
        },
    ),
    **_each(Remedy.CLEAR_INVENTORY, {"5.10.4": "A device is in the inventory already"}),
    **_each(
        Remedy.MEND_CERTIFICATES,
        {
            "5.10.5": "One of the ESME's certificates is unknown, not valid, or of the wrong role or usage",
            "5.10.6": "One of the GPF's certificates is unknown, not valid, or of the wrong role or usage",
            "5.10.7": "One of the GSME's certificates is unknown, not valid, or of the wrong role or usage",
            "5.10.8": "The ESME's two supplier certificates are not one supplier's",
            "5.10.9": "The ESME's certificates are not its registered supplier's",
            "5.10.11": "The ESME's two network certificates are not one network operator's",
            "5.10.12": "The ESME's network certificates are not its registered distributor's",
            "5.10.13": "The certificates of the GSME and the GPF are not one supplier's",
            "5.10.14": "The GSME's certificates are not its registered supplier's",
            "5.10.16": "The GPF's two network certificates are not one network operator's",
            "5.10.17": "The GPF's network certificates are not its registered gas transporter's",
        },
    ),
    **_each(
        Remedy.NEW_SUPPLIER,
        {"5.10.10": "A change of electricity supplier is due soon", "5.10.15": "A change of gas supplier is due soon"},
    ),
    **_each(
        Remedy.MEND_SMSO_DATA,
        {
            "5.10.18": "An IHD or a CAD is given as another type of device",
            "5.12": "The SMSO's record of the home does not allow its cutover",
            "12.6.1 14.7.1 15.6.1": "The MGF lacks a detail of the hub, such as its IMSI",
            "12.7.1 13.9.1 14.8.1 15.7.1": "The MEF lacks a master key",
            "12.8.1 13.10.1 14.9.1 15.8.1": "The MEF lacks a key or a certificate that the S1SP needs",
            "12.8.2 15.8.2": "The MEF lacks the gas meter's PrepaymentKey",
            "16.7.1 16.7.2 16.7.3 16.7.4 16.7.5": "The MEF's SUA keys do not match the home's meters",
            "12.9.1.ET02 12.9.1.ET03": "The DCO would not process a master key",
            "12.9.1.ET04": "A key from the MEF does not open its association",
            "12.9.1.ET05": "The hub's key, serial number or whitelist is not as the files say",
            "12.9.1.ET06": "The GPF's key from the MEF does not work",
            "12.9.1.ET07": "The electricity meter's key, serial number or prepayment details are not as the files say",
            "12.9.1.ET08": "A device did not take a new key under the master key from the MEF",
            "12.9.2.GT02": "The gas meter's key, serial number or prepayment details are not as the files say",
            "15.9.1.ET02": "The electricity meter's payment mode could not be read, or its PrepaymentKey is missing",
            "15.9.1.ET03": "The electricity meter's keys from the MEF do not work",
            "15.9.2.GT02": "The gas meter's payment mode could not be read, or its PrepaymentKey is missing",
            "15.9.5.ET05": "The DCO would not make a new master key",
            "15.9.5.ET06 15.9.5.ET07": "The electricity meter did not take its new master key",
            "16.10.1.GT03": "The DCO has no SUA key for the meter's serial number",
            "16.10.1.GT06": "The meter refused its key rotation, and its key could not be found again",
        },
    ),
    **_each(
        Remedy.CHECK_SIGNAL,
        {
            "5.12(c)": "The SMSO has not heard from the hub for 7 days",
            "12.9.1.ET01": "The hub did not answer within 48 hours, or is not the device that the MCF names",
            "15.9.1.ET01": "The hub did not wake within 192 hours, would not make a TLS session, or lacks its meter",
            "16.9.1.ET01": "The electricity meter did not pass its test before the MCF",
            "16.9.2.GT02": "The gas meter did not pass its test before the MCF",
            "16.10.1.GT04 16.10.1.GT05": "The meter twice gave no answer to its key rotation",
        },
    ),
    **_each(
        Remedy.CHECK_HAN,
        {
            "12.9.2.GT01 15.9.2.GT01 16.9.2.GT01": "The gas meter is off the whitelist, or silent for a day",
            "12.9.4": "The electricity meter is not on the hub's whitelist",
            "12.9.5": "The gas meter is not on the hub's whitelist",
            "12.9.6 15.9.4 16.9.4": "The PPMID is not on the hub's whitelist",
        },
    ),
    **_each(
        Remedy.REPLACE,  # MEHRS 2.6.5
        {
            "16.10.2.ET03": "The DCO has no SUA key for the meter's serial number",
            "16.10.2.ET04 16.10.2.ET05": "The meter twice gave no answer to its key rotation",
            "16.10.2.ET06": "The meter refused its key rotation, and its key could not be found again",
        },
    ),
    **_each(Remedy.MOVE_SIM, {"5.12(e)": "The SMSO could not cut the hub over"}),
    **_each(Remedy.ADMIT_HUB, {"12.9.7.DP01 15.9.6.DP01 16.10.3.DP01": "The inventory refused the hub"}),
    **_each(
        Remedy.RECOVER,
        {
            "15.9.5.ET08": "The DCO would not make the electricity meter's new keys",
            "15.9.5.ET09 15.9.5.ET10": "The electricity meter did not take or use its new keys",
            "12.10.3": "Rollback could not restore the devices' keys, or move the SIM back",
            "15.10.3": "Rollback could not give the hub its SMSO's certificate back",
            "15.10.4 16.11.1": "Rollback could not give the SIM or the account back",
            "5.27": "The home's Installation failed again when it was taken up, and gave no outcome",
        },
    ),
    **_each(
        Remedy.CONFIRM_KEY,
        {"12.10.1 15.10.1 12.10.2 15.10.2 5.27(b)(iii)": "Rollback kept a key, as a device may hold it"},
    ),
    "3.14A": ("A device has not taken the keys that replace those from its MEF", Remedy.RENEW),
    **_each(
        Remedy.AUTHORISE_AGAIN,
        {
            "4.36": "The MCF leaves the home for its supplier to commission, but it has a Dormant meter",
            "4.23": "The home was withdrawn before cutover",
            "cancelled": "An operator cancelled or terminated the migration",
            "terminated": "A workflow was terminated or failed, and a new run wound its work up",
        },
    ),
    **{
        f"6.3.{number}": (
            f"The request to {what} was refused",
            Remedy.HAND_OVER if what.startswith("hand") else Remedy.SEND_AGAIN,
        )
        for number, what in enumerate(_TABLE_6_3, start=1)
    },
    "paused": ("An operator had paused its cutover", Remedy.RESUME),
    "breaker": ("Most recent homes with the same device models failed at one step", Remedy.RESET_BREAKER),
    "operator": ("An operator raised an Incident", Remedy.SEE_INCIDENT),
    "restore": ("Its migration was cut short by a restore of the records", Remedy.RECOVER),
    "defect": ("An activity met something that its code does not allow for", Remedy.MEND_DEFECT),
    "replacement": ("A request to bring a home's SMETS2+ devices into service failed", Remedy.SEE_INCIDENT),
    "post-commissioning": (
        "A SMETS2+ device has a wrong recovery cell, or lacks what the DCC owes it",
        Remedy.SEE_INCIDENT,
    ),
    "SRPD 13.3": ("A Critical Command came to the Access Control Broker with no signature", Remedy.SEE_INCIDENT),
    "MEHRS 2.5.3": ("The SMSO does not answer", Remedy.RESTORE_SMSO),
    "MEHRS 2.3.1": ("A supplier's file is not properly signed", Remedy.SIGN_AGAIN),
    **{
        f"MEHRS {clause}": ("A party cannot work", Remedy.RESTORE_PARTY)
        for clause in ("2.4.4", "2.5.1", "2.6.1", "2.7.1", "2.7.4")
    },
}


def step_meaning(step: str) -> tuple[str, Remedy] | None:
    """Return what it means when a step fails, and the remedy, or None if the step is unknown.

    A step of Table 5.25 is looked up by the group's own step, which follows that table's number.
    """
    return STEPS.get(step) or STEPS.get(step.removeprefix("5.25.2.").removeprefix("5.25.3."))
