"""The Commissioning Party commissions a migrated home's devices in its supplier's place (TMAD clause 6)."""
