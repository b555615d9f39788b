"""The summary of each workflow that Temporal's web UI shows.

A FileSet's and an Installation's are not here, as they name their homes.
"""

SUMMARIES = {
    "Authorisation": "Check a supplier's Migration Authorisation, and book its homes",
    "Withdrawal": "Withdraw homes that have not begun (TMAD 4.23)",
    "Demand": "Record a supplier's demand or forecast (TMAD 4.5, 4.8)",
    "MigrationWeek": "Confirm a week's Migration Demand Commitments (TMAD 4.8)",
    "DemandUpkeep": "Confirm a week that has no demand of its own, and tell of shortfalls (TMAD 4.9, 4.14)",
    "DormantHomes": "Schedule an SMSO's Dormant homes (TMAD 4.24)",
    "DormantReply": "Take a supplier's reply to a Dormant Meter schedule (TMAD 4.32)",
    "DormantNotices": "Tell Dormant homes' new suppliers (TMAD 4.30)",
    "MigrationDay": "Migrate one SMSO's homes of one day",
    "Recovery": "Take stranded and part-commissioned homes forward or back",
    "Reconciliation": "Start again what a restore has lost",
    "Resealing": "Seal every record under the newest storage keys",
    "Breaker": "Hold a combination of device models whose homes keep failing",
    "IncidentNotice": "Tell an Incident's Interested Parties, and the operator's webhook",
    "KeyRenewal": "Replace the keys that came in the MEF (TMAD 3.14A)",
    "UtrnPeriod": "A meter's UTRN Period (TMAD 3.14B)",
    "ServiceRequest": "A User's request to a device",
    "Scheduler": "Make the requests that Users' schedules call for",
    "FirmwareUpdate": "Send a supplier's firmware image to its devices",
    "DeviceAlerts": "Fetch a device's alerts",
    "Replacement": "Replace a written-off home's devices with SMETS2+, or a SMETS2+ home's hub",
    "PostCommissioning": "The obligations on a SMETS2+ device that has been commissioned (Inventory Procedures 5)",
    "AwaitedAlert": "Wait for a SMETS2+ device to join its HAN, or to obey a future-dated Command",
    "Delivery": "Post responses and alerts to a User's URL",
    "InventoryUpkeep": "Suspend, restore and remove devices in the inventory",
    "SupplierReports": "Deliver reports to suppliers' folders",
}
