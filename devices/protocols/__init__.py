"""What goes over the wire. Nothing here does I/O."""
