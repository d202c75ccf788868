"""What a node cannot repair, in a form that is small and safe to print."""

from collections.abc import Iterable

from pecmp.errors import PecmpError
from pecmp_proto.v1 import node_pb2 as pb

MAX_PROBLEMS = 10
MAX_TEXT_LENGTH = 500


def bounded(problems: Iterable[PecmpError | pb.Problem]) -> pb.Problems:
    """Each problem once. Both ends call it, since the controller takes no node's word."""
    texts = list(dict.fromkeys((_line(p.cause), _line(p.remedy or "")) for p in problems))
    if len(texts) > MAX_PROBLEMS:
        more = len(texts) - MAX_PROBLEMS + 1
        texts[-more:] = [(f"{more} more problems", "see the node's log")]
    return pb.Problems(problems=(pb.Problem(cause=cause, remedy=remedy) for cause, remedy in texts))


def as_text(problem: pb.Problem) -> str:
    return str(PecmpError(problem.cause, remedy=problem.remedy))


def _line(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text[:MAX_TEXT_LENGTH])
