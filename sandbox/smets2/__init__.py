"""The sandbox's side of SMETS2+: keys, the SMKI, an installer and the suppliers' systems."""
