"""The kinds of answer that a model gives. Each is one subclass of `Kind`, and nothing else guesses from shapes."""

# A later kind is asked first whether it recognises a model, so the order matters.
from .values import Values  # isort: skip
from .maps import Maps  # isort: skip
from .embedding import Embedding  # isort: skip
from .classes import Classes  # isort: skip
from .labels import Labels  # isort: skip
from .boxes import Boxes  # isort: skip
from .agreement import Agreement
from .choosing import WHOLE, canonical_reply, kind_judging, kind_of, kind_replying, metric_names, recognised_kind
from .kind import Contents, Detection, Kind, Label, Score, Top1
from .scores import ClassScore, Top

__all__ = [
    "WHOLE",
    "Agreement",
    "Boxes",
    "ClassScore",
    "Classes",
    "Contents",
    "Detection",
    "Embedding",
    "Kind",
    "Label",
    "Labels",
    "Maps",
    "Score",
    "Top",
    "Top1",
    "Values",
    "canonical_reply",
    "kind_judging",
    "kind_of",
    "kind_replying",
    "metric_names",
    "recognised_kind",
]
