"""What every party is built on: its base class, its inbox and outbox, and its worker's interceptors."""
