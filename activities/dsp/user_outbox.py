"""Responses and alerts that wait for a User (SRPD 17)."""

from copy import deepcopy
from dataclasses import dataclass, field
from datetime import datetime

from lxml import etree
from sqlalchemy import bindparam, select
from sqlalchemy.orm import Session

from domain.duis_codes import SUCCESS
from schemas.duis.responses import dcc_alert, response
from schemas.xml.parsing import Element, parse
from security.signatures import Signer, sign
from storage.tables.dsp import UserMessage

_ANY_POST = select(UserMessage.number).where(UserMessage.user_id == bindparam("user")).limit(1)


def has_post(session: Session, user_id: str) -> bool:
    """Return whether any message was waiting for a User before this transaction added any."""
    return session.connection().scalar(_ANY_POST, {"user": user_id}) is not None


@dataclass
class UserOutbox:
    """The messages that one transaction stores for Users."""

    session: Session | None
    """The transaction's session. It is None where the work is only being tried out, and nothing is then sent."""
    now: datetime
    users: set[str] = field(default_factory=set)
    had_none: set[str] = field(default_factory=set)
    """The Users for whom nothing was waiting before."""

    def send(self, user_id: str, body: Element, request_id: str | None = None, code: str = SUCCESS) -> None:
        """Store a message for a User. It is delivered after the transaction is committed."""
        if self.session:
            if user_id not in self.users and not has_post(self.session, user_id):
                self.had_none.add(user_id)
            self.users.add(user_id)
            content = etree.tostring(body)
            self.session.add(
                UserMessage(user_id=user_id, request_id=request_id, code=code, made_at=self.now, body=content)
            )

    def alert(
        self, user_id: str, alert: str, content: Element, request_id: str | None = None, code: str = SUCCESS
    ) -> None:
        """Store a DCC Alert for a User. `alert` is its code, such as N24."""
        if self.session:
            self.send(user_id, dcc_alert(alert, deepcopy(content)), request_id, code)


def signed(post: UserMessage, signer: Signer) -> bytes:
    """Return a stored message as a signed response. It is signed as it leaves, to have the certificate of that day."""
    response_id = f"{signer.entity}:{post.user_id}:{post.number}"
    return sign(response(post.request_id, response_id, post.code, post.made_at, parse(post.body)), signer)
