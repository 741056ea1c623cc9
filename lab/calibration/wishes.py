"""What a user asks of a calibration for a classifier: exits, a draft, and classes to protect."""

from collections.abc import Sequence
from typing import NamedTuple

from ...base.errors import InputError
from ...models.answers import Classes, kind_judging
from ...models.proposing import judge_of_early
from ...stages.manifest import Manifest
from ...stages.model import SplitModel
from .classes import ENOUGH_OF_A_CLASS, protected_classes

_MOST_FOR_EARLY, _MOST_FOR_PROTECTING = 2000, 6000


class Wishes(NamedTuple):
    """`exits` is None to have them if every class has been seen enough."""

    exits: bool | None = None
    draft: SplitModel | None = None
    protect: Sequence[str] = ()

    def wanted_input_count(self, manifest: Manifest, metric: str | None) -> int:
        """How many inputs these can use, or 0. Codecs alone gain little from more than a few hundred."""
        judge = judge_of_early(manifest, metric)
        may_see_all = judge is not None and (judge.class_count or 0) * ENOUGH_OF_A_CLASS <= _MOST_FOR_EARLY
        is_early = self.exits or self.draft or (self.exits is None and may_see_all)
        return _MOST_FOR_PROTECTING if self.protect else _MOST_FOR_EARLY if is_early else 0

    def check(self, manifest: Manifest, metric: str | None) -> None:
        """Refuse what this model cannot have, before any work is spent."""
        judge = kind_judging(manifest, metric)
        if self.protect:
            if not (isinstance(judge, Classes) and judge.is_all_or_nothing(judge.compared(judge.example))):
                raise InputError("--protect is for a classifier that takes one input at a time. Drop it.")
            protected_classes(judge, self.protect)
        if (self.exits or self.draft) and judge_of_early(manifest, metric) is None:
            cure = (
                "Keep its scores alone with --output" if isinstance(judge, Classes) else "Check --answer and --metric"
            )
            raise InputError(
                "Exits and drafts are for a model that returns one row of class scores, and has no tail. "
                f"{cure}, or drop --exits and --draft."
            )
