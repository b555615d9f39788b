"""The Data Service Provider: checks Commissioning Requests, and keeps the Smart Metering Inventory."""
