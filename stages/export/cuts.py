"""Chooses where to cut a graph."""

from dataclasses import dataclass
from itertools import accumulate, pairwise

from ..manifest import MAX_CUT_BYTES, MAX_CUT_TENSORS, MAX_STAGES
from .graph import Graph, Node, Value

# Past this many stages, cuts that send more than a neighbour does are dropped: each stage costs planning time.
_AMPLE_STAGES = 64
# A stage with more than this share of the work is cut even where several tensors must cross.
_LARGEST_SHARE = 1 / 6


@dataclass(frozen=True)
class Cut:
    """The place before `graph.path[position]`, and the values that cross it."""

    position: int
    values: tuple[Value, ...]

    @property
    def size_bytes(self) -> int:
        """The raw size of what crosses."""
        return sum(value.spec.size_bytes for value in self.values if value.spec)


def is_layer(node: Node) -> bool:
    """Whether a call is worth a stage. Norms, activations and pooling are not, and join the layer before them."""
    return node.multiply_adds > 0 or node.operator.startswith("embedding")


def choose_cuts(graph: Graph) -> list[Cut]:
    """The cuts in order, from the model's input to its output."""
    possible = _possible_cuts(graph)
    layers = [position for position, node in enumerate(graph.path) if is_layer(node)]
    gaps = ([possible[at] for at in range(start + 1, end + 1) if at in possible] for start, end in pairwise(layers))
    # Between two layers: the fewest bytes, then the fewest tensors, then the latest place.
    inner = [min(gap, key=lambda cut: (cut.size_bytes, len(cut.values), -cut.position)) for gap in gaps if gap]
    first, last = Cut(0, tuple(graph.inputs)), Cut(len(graph.path), tuple(graph.outputs))
    candidates = [first, *inner, last]
    kept = [
        cut
        for before, cut, after in zip(candidates, inner, candidates[2:], strict=False)
        if len(cut.values) == 1 or cut.size_bytes < min(before.size_bytes, after.size_bytes)
    ]
    work = [0, *accumulate(node.multiply_adds for node in graph.path)]
    return _thin(_divide([first, *kept, last], inner, work), work)


def _possible_cuts(graph: Graph) -> dict[int, Cut]:
    last_read = {value: position for position, node in enumerate(graph.path) for value in node.reads}
    last_read.update(dict.fromkeys(graph.outputs, len(graph.path)))
    last_write = {storage: position for position, node in enumerate(graph.path) for storage in node.writes}
    cuts = {}
    live = list(graph.inputs)
    for position, node in enumerate(graph.path, 1):
        live = [value for value in (*live, *node.results) if last_read.get(value, -1) >= position]
        cut = Cut(position, tuple(live))
        # Views of one storage arrive as separate tensors, so a later write to one would miss the others.
        written = [value.storage for value in live if last_write.get(value.storage, -1) >= position]
        fits = 0 < len(live) <= MAX_CUT_TENSORS and cut.size_bytes <= MAX_CUT_BYTES
        if fits and len(written) == len(set(written)) and all(value.spec for value in live):
            cuts[position] = cut
    return cuts


def _divide(cuts: list[Cut], candidates: list[Cut], work: list[int]) -> list[Cut]:
    index = 0
    while index < len(cuts) - 1:
        start, end = cuts[index].position, cuts[index + 1].position
        inside = [cut for cut in candidates if start < cut.position < end]
        if inside and work[end] - work[start] > _LARGEST_SHARE * work[-1]:
            middle = (work[start] + work[end]) / 2
            cuts.insert(index + 1, min(inside, key=lambda cut: (cut.size_bytes, abs(work[cut.position] - middle))))
        else:
            index += 1
    return cuts


def _thin(cuts: list[Cut], work: list[int]) -> list[Cut]:
    while len(cuts) - 1 > _AMPLE_STAGES:
        sizes = [cut.size_bytes for cut in cuts]
        inner = range(1, len(cuts) - 1)
        # The work of the stage that dropping each cut would make.
        merged = {at: work[cuts[at + 1].position] - work[cuts[at - 1].position] for at in inner}
        peaks = [at for at in inner if sizes[at] > max(sizes[at - 1], sizes[at + 1])]
        slopes = [at for at in inner if sizes[at] > sizes[at - 1]]
        droppable = peaks or slopes or (list(inner) if len(cuts) - 1 > MAX_STAGES else [])
        if not droppable:
            break
        del cuts[min(droppable, key=merged.__getitem__)]
    return cuts
