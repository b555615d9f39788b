"""Encoders and decoders for what goes over the wire. Nothing here does I/O."""
