"""Starting and stopping what a world runs on: Temporal, the workers and the emulator."""
