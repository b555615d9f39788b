"""Who must do what about a failure."""

from enum import Enum


class Remedy(Enum):
    """The response to a failure: `who` must act, and the `action` that they must take."""

    MEND_ROW = "The supplier", "Correct the row, check it with `smets1 authorisation check`, and send it again"
    MEND_CERTIFICATES = "The supplier", "Authorise the home again with the right certificates"
    AUTHORISE_AGAIN = "The supplier", "Authorise the home again for a later week, if it is still to be migrated"
    AUTHORISE_UNCHANGED = "The supplier", "Authorise the home again. Nothing in its records needs correcting"
    NOTHING_MORE = "The supplier", "Nothing more is needed, as the home goes on under the new authorisation"
    TOO_LATE = "The supplier", "Ask the DCC, as this Requesting Party migrates no more homes"
    AGREE_WEEK = "Both suppliers", "Authorise the home for the same week"
    NEW_SUPPLIER = "The new supplier", "Authorise the home once the change of supplier is complete"
    UPGRADE = "The supplier", "Have the SMSO upgrade or configure the devices, then authorise the home again"
    CHECK_SIGNAL = "The supplier", "Have the SMSO check the hub's signal and its meters, then authorise the home again"
    CHECK_DEVICE = "The supplier", "Have the SMSO check the device and its hub's signal, then authorise the home again"
    CHECK_TLS = (
        "The SMSO",
        "Check the hub's certificate, and the one that the hub trusts. Then it can be authorised again",
    )
    CHECK_DCO_KEYS = (
        "The DCO",
        "Find out whether its own keys or the MEF are at fault, and have the home authorised again",
    )
    SEE_BOOKING = "The supplier", "Ask how its earlier booking stands, and authorise it again only if that fails"
    RESCHEDULE = "The Migration Control Centre", "Have the cause mended, and schedule the Dormant home again"
    TELL_SUPPLIER = (
        "The Migration Control Centre",
        "Tell the supplier that the DCC has the hub, so that it can commission",
    )
    CHECK_HAN = "The supplier", "Have the device rejoined to its hub, then authorise the home again"
    HAND_OVER = "The supplier", "Send 6.21 with the right certificates, or 6.23 if the supply has changed hands"
    SIGN_AGAIN = "The supplier", "Pack the file again with a current IKI key"
    MEND_SMSO_DATA = "The SMSO", "Correct its record of the home, so that the supplier can authorise it again"
    MOVE_SIM = "The SMSO", "Find out why the hub could not be moved, so that the supplier can authorise it again"
    UNBLOCK = "The SMSO", "Finish its work on the home or lift its block, so that it can be authorised again"
    SCHEDULE_AGAIN = (
        "The Migration Control Centre",
        "Check the Registration Data and the SMSO's record, and schedule it again",
    )
    FIND_LOST_FILE = (
        "The Migration Control Centre",
        "Find out which file was lost, refused or late, and have the home authorised again",
    )
    MAKE_FILE_AGAIN = "The file's sender", "Mend the cause, and resolve the Incident to have the file made again"
    CLEAR_INVENTORY = (
        "The Migration Control Centre",
        "Have the device removed from the inventory, if it is there by mistake",
    )
    MEND_ROUTE = "The S1SP", "Add the hub's network to the setting hubs.networks, and have the home authorised again"
    MEND_PROFILE = "The S1SP", "Check the model's profile with `smets1 probe`, and have the home authorised again"
    MEND_DCO_KEY = "The DCO", "Publish the key that it signs with, and have the home authorised again"
    MEND_FOR_NEXT_TIME = "The Migration Control Centre", "Have the cause mended, and then the home authorised again"
    ADMIT_HUB = "The S1SP", "Have the inventory accept the hub, and resolve the Incident"
    MEND_STORAGE = "The S1SP", "Find out why its database failed, so that the supplier can authorise the home again"
    SEND_AGAIN = "The Commissioning Party", "Mend the cause, and resolve the Incident to have the request sent again"
    RECOVER = "The Migration Control Centre", "Mend the cause, and run `smets1 recover` for the home"
    VISIT = "The supplier", "Visit the site, as the home has been written off. The DCC keeps its keys"
    REPLACED = "The supplier", "Nothing more is needed of the old devices, which have been taken out for SMETS2+"
    CONFIRM_KEY = "The S1SP", "Have the SMSO confirm that the device still takes its keys. Ours are kept meanwhile"
    RENEW = "The S1SP", "Mend what `smets1 report overdue-keys` names, and the next attempt replaces the keys"
    RESUME = "The Migration Control Centre", "Run `smets1 resume`. Its supplier need do nothing within the week"
    RESET_BREAKER = "The Migration Control Centre", "Mend the cause, and resolve the Incident to send another canary"
    SEE_INCIDENT = "The party that the Incident names", "See `smets1 incident list`"
    REPLACE = (
        "The supplier",
        "Ask the DCC to recover the home. If it cannot, consider replacing the meters with SMETS2+",
    )
    AWAIT_NEW_MCF = "The Requesting Party", "Put the home into a new MCF. Its supplier need do nothing"
    RESTORE_PARTY = "The party", "Start its workers or its service again, and the backlog will run"
    RESTORE_SMSO = "The SMSO", "Start its service again, and the backlog will run"
    MEND_DEFECT = "The Migration Control Centre", "Have the code or the record mended, and resolve the Incident"
    SEE_STEP = (
        "The party that the failed step names",
        "See the home's own cause and remedy, in `smets1 status` or Report 2",
    )

    def __init__(self, who: str, action: str) -> None:
        self.who, self.action = who, action


_BY_REASON = {
    Remedy.MEND_CERTIFICATES: "010 011 016",
    Remedy.SCHEDULE_AGAIN: "012 013 014 015 108",
    Remedy.UNBLOCK: "017 114 117",
    Remedy.AUTHORISE_AGAIN: "101 510 511 531 999",
    Remedy.MEND_SMSO_DATA: "102 103 503 509 514 516 517 522 528 529",
    Remedy.NEW_SUPPLIER: "104 105 107",
    Remedy.AGREE_WEEK: "106",
    Remedy.UPGRADE: "109 110 111 506 507 508 518 519 520 521 524 525 526 527 530",
    Remedy.CHECK_SIGNAL: "112 523",
    Remedy.SEE_STEP: "113 115 122 533",
    Remedy.FIND_LOST_FILE: "116 532",
    Remedy.MOVE_SIM: "118 119 120",
    Remedy.RECOVER: "121",
    Remedy.SEE_BOOKING: "504",
}


def remedy_for_reason(code: str) -> Remedy:
    if code in ("16.9.1.ET01.5", "16.9.2.GT02.5"):
        return Remedy.MEND_STORAGE
    if not code.startswith("MA"):
        return Remedy.CHECK_SIGNAL
    return next((remedy for remedy, codes in _BY_REASON.items() if code[2:] in codes.split()), Remedy.MEND_ROW)
