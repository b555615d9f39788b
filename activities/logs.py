"""Log lines that say which workflow, party and step they are of."""

import logging
import os
import sys


class _Context(logging.Filter):
    def filter(self, record: logging.LogRecord) -> bool:
        place = getattr(record, "temporal_workflow", None) or {}
        activity = sys.modules.get("temporalio.activity")  # A command that needs no Temporal does not import it.
        if activity and activity.in_activity():
            info = activity.info()
            party = info.task_queue.removeprefix("smets1-").replace("-", "_")
            place = {"workflow_id": info.workflow_id, "party": party, "step": info.activity_type}
        workflow_id = place.get("workflow_id")
        party, step = (getattr(record, name, None) or place.get(name, "-") for name in ("party", "step"))
        record.context = f"workflow={workflow_id} party={party} step={step} " if workflow_id else ""
        return True


def start_logging() -> None:
    """To standard error, at the level that `SMETS1_LOG` names."""
    handler = logging.StreamHandler()
    handler.addFilter(_Context())
    logging.basicConfig(format="%(asctime)s %(levelname)s %(context)s%(message)s", handlers=[handler])
    level = logging.getLevelNamesMapping().get(os.environ.get("SMETS1_LOG", "").upper(), logging.WARNING)
    for name in ("temporalio.workflow", "temporalio.activity"):
        logging.getLogger(name).setLevel(level)
