"""What holds homes back: pauses, canaries and breakers."""
