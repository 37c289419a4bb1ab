"""A page carries its digest and its session, so that only an untouched one is ever replaced."""

import base64
import hashlib
import json
import os
import re
from pathlib import Path
from typing import Any

from convseq.data.session import Session, belongs_elsewhere
from convseq.system import outputs

SIGNATURE = '<meta name="generator" content="convseq">'
_RECORD = re.compile(rb'<meta name="convseq-record" content="([^" ]*) ([^"]*)">')


def with_record(content: bytes, session: Session) -> bytes:
    facts = base64.b64encode(json.dumps(session.for_sharing()).encode())
    record = b'<meta name="convseq-record" content="%s %s">' % (_digest(content, facts), facts)
    return content.replace(SIGNATURE.encode(), SIGNATURE.encode() + record, 1)


def check_page(path: str | os.PathLike[str], inputs: list[Any], session: Session) -> Path:
    """Refuse a path that this session's report must not or cannot be written to."""

    def proof(page: Path) -> str | None:
        with open(page, "rb") as file:
            if SIGNATURE.encode() not in (content := file.read(500)):
                return "is not a convseq report"
            content += file.read()
        if (record := _RECORD.search(content)) is None:
            return "has no proof that it is untouched"
        if _digest(content.replace(record[0], b"", 1), record[2]) != record[1]:
            return "was changed after convseq wrote it"
        return belongs_elsewhere(json.loads(base64.b64decode(record[2])), session.for_sharing())

    outputs.check_folder((page := outputs.resolved(path)).parent, "Choose another.")
    outputs.check_file(page, proof, True, inputs, "Choose another name.")
    return page


def _digest(content: bytes, facts: bytes) -> bytes:
    return hashlib.sha256(content + facts).hexdigest().encode()
