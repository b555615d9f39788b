"""Orchestration: order, timers and compensation. Nothing here does I/O."""
