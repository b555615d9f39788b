"""Carrying out Users' DUIS requests on migrated meters: reads, prepayment top-ups, firmware and the rest.

Start reading at `service.py`. `top_up.py` applies a top-up, and `vending.py` makes its UTRN.
"""
