"""Handing Users their waiting messages: posted to a registered URL, or collected through the gateway."""

import ssl

import urllib3
from sqlalchemy import select

from activities.common.declaration import Timeout, party_activity
from activities.dsp.context import DspContext
from activities.dsp.user_outbox import has_post, signed
from domain.settings import Gateway
from schemas.payloads.activities import Delivered
from schemas.payloads.workflows import DeliveryJob
from storage.tables.dsp import UserMessage

_POSTED_AT_ONCE = 100


class DeliveryActivities:
    """The activity of a Delivery, which posts one User's messages to its URL."""

    def __init__(self, context: DspContext) -> None:
        self.context = context

    # A slow URL may take many seconds over each of a hundred messages.
    @party_activity(name="deliver_post", timeout=Timeout.BULK)
    def deliver_post(self, job: DeliveryJob) -> Delivered:
        """Post some of a User's waiting messages to its URL, in order and at least once."""
        user = self.context.reference.lists().parties.get(job.user_id)
        if user is None or not user.url:
            return Delivered(more=False)
        with self.context.database.read() as session:
            waiting = select(UserMessage).where(UserMessage.user_id == job.user_id).order_by(UserMessage.number)
            posts = session.scalars(waiting.limit(_POSTED_AT_ONCE)).all()
        for post in posts:
            if problem := push(user.url, signed(post, self.context.signer), self.context.services.home.settings.duis):
                return Delivered(more=True, problem=problem)
            discard_post(self.context, job.user_id, post.number)
        return Delivered(more=self._has_more_post(job.user_id))

    def _has_more_post(self, user_id: str) -> bool:
        with self.context.database.read() as session:
            if has_post(session, user_id):
                return True
        # This waits for any transaction that is adding some. It saw what has just gone, and so will send no signal.
        with self.context.database.write() as session:
            return has_post(session, user_id)


def next_post(context: DspContext, user_id: str, request_id: str | None) -> tuple[int, bytes] | None:
    """Return the number and signed text of a User's oldest waiting message, or of its oldest about one request."""
    waiting = select(UserMessage).where(UserMessage.user_id == user_id).order_by(UserMessage.number).limit(1)
    with context.database.read() as session:
        post = session.scalar(waiting.where(UserMessage.request_id == request_id.upper()) if request_id else waiting)
    return (post.number, signed(post, context.signer)) if post else None


def discard_post(context: DspContext, user_id: str, number: int) -> None:
    """Delete a message that its User now has."""
    with context.database.write(user_id) as session:
        if (post := session.get(UserMessage, number)) and post.user_id == user_id:
            session.delete(post)


def push(url: str, message: bytes, settings: Gateway) -> str | None:
    """Post one message to a URL, and return what went wrong, if anything did. No redirect is followed."""
    context = None
    if url.startswith("https:"):
        context = ssl.create_default_context(cafile=settings.users_authority)
        if settings.certificate:
            context.load_cert_chain(settings.certificate)
    try:
        with urllib3.PoolManager(ssl_context=context, retries=False, timeout=10) as pool:
            headers = {"Content-Type": "application/xml"}
            status = pool.request("POST", url, body=message, headers=headers, preload_content=False).status
    except urllib3.exceptions.HTTPError as error:
        return str(error)
    return None if 200 <= status < 300 else f"the answer was HTTP {status}"
