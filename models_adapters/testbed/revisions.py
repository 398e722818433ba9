"""The revision of a built-in model: a hash of its code, which is part of its identity."""

import ast
import hashlib
import re
from pathlib import Path

from twinopt.engine.syntax import parse

# Version 0.1.0 hashed the import lines too. Code that is otherwise as it was then keeps the revision that it had, so
# that its stored runs are found. After an edit that changes no result, put the new hash on the left.
RELEASED = {
    "265bb66baaafa0a7": "74ab25c49b0af430f6fb9c4a61342cd892610e175a0616ac19ede9a3257080ff",  # assembly_loop
    "da93ceda7228fe71": "5a7224f5de1f58f07d1985d71375ac17be2ebc0bcec009824239d8a3f08d2f61",  # job_shop
    "8aa6fca2508890e4": "a57487ea87d597abb503d96eabe363b9654d6de8480c78714df319aec33e8a12",  # flow_line
    "7469612253371a8d": "62cadc0dca43f048d0c3e716080b9240ce59dee79cb1f586e3e61fa1bcf87f91",  # inventory
    "a2020d38ae5d86bf": "3e1cfe7ef58555b22466fc8bc0f39fe7c7aa173d043c685b1e9bb24e4371aec7",  # agv
    "58e1d461e5f9c8a8": "b9714070fa37164ad167f6c29ac3033917eab98b819996c79c09f6dec3264784",  # assembly_line
    "6c1ca917ca38da91": "00cd66f6f6bc715f4ae96cefd930355556a9068050b41c4a1b104e94c3d6d4b9",  # penalty
    "c70266a6b88e98ef": "29e7f2e183e6ba3b3d071245f87b8154cd050b3ff9e40bec713874caa06154a7",  # logistics
    "cebce11da5bb5de3": "0de0e9f8f867c9fe88d8887d116bdc49742e65fb1a75b80c6276c8bc96f6f93a",  # transport
    "3be7e1a396474db3": "13ad6427847ce76b000f38fd5d5696852f8455982bc81749f6e8f038a25c4cda",  # control_stations
    "a0bde87d7fecd501": "39f35c992f892a47aec13b705b53a2a1864abba74d91d11f4b819cf9f88f1324",  # functions
}


def revision_of(file: Path) -> str:
    """It covers the test bed's files that `file` imports. Moving a module that they import leaves it as it is."""
    texts = _with_imports(file)
    code = "\0".join(_without_imports(texts[name]) for name in sorted(texts))
    digest = hashlib.sha256(code.encode()).hexdigest()[:16]
    return RELEASED.get(digest, digest)


def _without_imports(text: str) -> str:
    imports = [node for node in parse(text).body if isinstance(node, ast.Import | ast.ImportFrom)]
    dropped = {number for node in imports for number in range(node.lineno, (node.end_lineno or 0) + 1)}
    return "\n".join(line for number, line in enumerate(text.split("\n"), start=1) if line and number not in dropped)


def _with_imports(file: Path) -> dict[str, str]:
    """The text of a model's file and of the test bed's files that it imports, directly or not."""
    texts: dict[str, str] = {}
    waiting = [file.stem]
    while waiting:
        if (name := waiting.pop()) not in texts:
            texts[name] = file.with_stem(name).read_text(encoding="utf-8")
            waiting += re.findall(r"^from twinopt\.models_adapters\.testbed\.(\w+) import", texts[name], re.MULTILINE)
    return texts
