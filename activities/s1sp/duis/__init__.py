"""Carrying out Users' DUIS requests on migrated meters: reads, prepayment top-ups, firmware and the rest.

Start reading at `service.py`. A top-up is `RequestService._top_up` there, and `vending.py` makes its UTRN.
"""
