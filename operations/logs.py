"""Log lines that name their workflow, home, party and step."""

import json
import logging
import os
import re
import sys
from datetime import UTC, datetime
from typing import Any

_OF_ONE_HOME = re.compile(r"installation-((?:[0-9A-F]{2}-){7}[0-9A-F]{2})")


def _context(record: logging.LogRecord) -> dict[str, Any]:
    """Return the workflow ID, CHF ID, party and step of a log record, or nothing if it comes from no workflow."""
    place = getattr(record, "temporal_workflow", None) or {}
    activity = sys.modules.get("temporalio.activity")  # A command that needs no Temporal does not import it.
    if activity and activity.in_activity():
        info = activity.info()
        party = info.task_queue.removeprefix("smets1-").replace("-", "_")
        place = {"workflow_id": info.workflow_id, "party": party, "step": info.activity_type}
    if not (workflow_id := place.get("workflow_id")):
        return {}
    named = _OF_ONE_HOME.match(workflow_id)
    place = place | {"chf": named and named[1]}
    given = {name: getattr(record, name, None) or place.get(name) for name in ("chf", "party", "step")}
    return {"workflow_id": workflow_id, **given}


class _Text(logging.Formatter):
    """A formatter of plain lines, with the workflow, party and step before the message."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        context = {name: value or "-" for name, value in _context(record).items()}
        place = "workflow={workflow_id} party={party} step={step} ".format(**context) if context else ""
        return f"{self.formatTime(record)} {record.levelname} {place}{record.message}"


class _Json(logging.Formatter):
    """A formatter that writes each record as one JSON object."""

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line = {"time": time, "level": record.levelname, "logger": record.name, "message": record.getMessage()}
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line | {name: value for name, value in _context(record).items() if value})


def start_logging() -> None:
    """Log to standard error, at the level that `SMETS1_LOG` names, and as JSON if `SMETS1_LOG_FORMAT` says so."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Json() if os.environ.get("SMETS1_LOG_FORMAT", "").lower() == "json" else _Text())
    logging.basicConfig(handlers=[handler])
    level = logging.getLevelNamesMapping().get(os.environ.get("SMETS1_LOG", "").upper(), logging.WARNING)
    for name in ("temporalio.workflow", "temporalio.activity"):
        logging.getLogger(name).setLevel(level)
