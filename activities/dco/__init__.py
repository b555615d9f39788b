"""The Dual Control Organisation: the only party that ever sees a master key."""
