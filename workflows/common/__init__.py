"""What our workflows are built from. docs/workflows.md explains it."""
