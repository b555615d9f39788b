"""Starting a notice for each raising and resolving of an Incident, and calling the operator's webhook."""

import urllib3
from temporalio import activity
from temporalio.exceptions import ApplicationError, ApplicationErrorCategory

from activities.common.party import PartyActivities
from activities.control_centre.log import IncidentLog
from schemas import workflow_types
from schemas.payloads.notices import Notice

_MOST_ATTEMPTS = 20
"""The most attempts at the webhook, which take about four hours."""


def start_notices(centre: PartyActivities) -> None:
    """Start an IncidentNotice workflow for each raising and resolving that has had none.

    The log keeps what is owed, so a crash here, or an Incident that a command resolves, loses none.
    """
    log = IncidentLog(centre.database)
    for job in log.untold():
        centre.services.start_workflow(workflow_types.INCIDENT_NOTICE, job, job.workflow_id)
        log.note_told(job)


def call_webhook(url: str, notice: Notice) -> str:
    """Post the notice, and say how that went. A failure fails the activity for a retry, until the last attempt."""
    problem = _post(url, notice.model_dump_json().encode())
    if problem and activity.info().attempt < _MOST_ATTEMPTS:
        raise ApplicationError(f"The webhook failed: {problem}", category=ApplicationErrorCategory.BENIGN)
    return f"given up: {problem}" if problem else "delivered"


def _post(url: str, body: bytes) -> str | None:
    """Post the JSON, and return what went wrong, if anything did. No redirect is followed.

    The answer names no URL, as one often holds a secret.
    """
    try:
        with urllib3.PoolManager(retries=False, timeout=10) as pool:
            headers = {"Content-Type": "application/json"}
            status = pool.request("POST", url, body=body, headers=headers, preload_content=False).status
    except urllib3.exceptions.HTTPError as error:
        return type(error).__name__
    return None if 200 <= status < 300 else f"HTTP {status}"
