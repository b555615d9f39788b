"""The Requesting Party takes authorisations, makes the files, and has the SMSO cut each home over.

`activities.py` lists its classes of activities, and `context.py` has what they all use. Each folder imports only from
those after it: recovery, intake, installations and reports, file_sets, checks and safeguards.
"""
