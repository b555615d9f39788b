"""The status and the reports that an operator is shown. This is no party: it reads several parties' records, and no
key.
"""
