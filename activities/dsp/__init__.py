"""The Data Service Provider (DSP), which takes Users' DUIS requests and keeps the Smart Metering Inventory.

`activities.py` lists its parts. A request, such as a prepayment top-up, comes in through `gateway.py` to
`service_requests.py`. It goes on through `smets1/` to an S1SP, or through `smets2/` to a hub. What comes back waits in
`user_outbox.py` until `delivery.py` hands it over.
"""
