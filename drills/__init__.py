"""Whole deployments on loopback, put through the failures that real ones have. docs/deployment.md describes them."""
