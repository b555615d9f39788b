"""Looking after a home's keys once it has migrated: renewing, resealing and destroying them."""
