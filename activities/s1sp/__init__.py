"""The SMETS1 Service Provider (S1SP), which holds each home's keys and does all the work on its devices.

`activities.py` has the migration's activities, and lists the calls that the S1SP answers.

- `migration/` has the steps that prove and secure a home's keys, and that undo that.
- `duis/` carries out Users' requests on migrated meters, among them prepayment top-ups (UTRNs).
- `keys/` renews, reseals and destroys keys after the migration.
- `session/` has what those three share: a home's keyring, and the connection to its hub.
"""
