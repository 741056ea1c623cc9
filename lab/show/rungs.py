"""What to call a rung, in a calibration's summary and in a run's report alike."""

from ...payloads.ladders import Draft, Exit, Features, File, Local, Reuse


def rung_title(way: str, cut: int, codec: str) -> str:
    """A few words for the rung that has these."""
    titles = {
        Exit.name: f"exit after {codec}",
        Draft.name: f"draft {codec}",
        Features.name: f"features at cut {cut} as {codec}",
        File.name: "the file",
        Local.name: "the whole model",
        Reuse.name: "an earlier answer",
    }
    return titles.get(way, way if codec == "none" else f"{way} as {codec}")
