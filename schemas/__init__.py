"""Models, readers and writers of every file and message."""
