"""Carrying out Users' DUIS requests on migrated meters: reads, top-ups, firmware and the rest."""
