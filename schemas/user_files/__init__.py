"""The files that suppliers and operators write: authorisations, replies, reference data and device profiles."""
