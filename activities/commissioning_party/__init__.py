"""The Commissioning Party: TMAD clause 6."""
