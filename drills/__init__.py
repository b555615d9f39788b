"""Whole deployments on loopback, put through what befalls real ones. docs/deployment.md describes them."""
