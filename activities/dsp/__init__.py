"""The Data Service Provider: takes DUIS requests, and keeps the Smart Metering Inventory."""
