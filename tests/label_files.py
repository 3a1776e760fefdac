"""Write recordings and label files, and read them back as segments."""

from pathlib import Path

from media import wav

from pulse.data.events import EventOptions, segments_from_events

TEN_SECONDS = wav(bytes(160_000), bits=8, width=1)
RAVEN = "Selection|View|Channel|Begin Time (s)|End Time (s)"


def put(name, content):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(
        content.replace("|", "\t").encode() if isinstance(content, str) else content
    )


def split(tables, recordings=("a.wav",), root="field", **options):
    """The noisy and the noise spans, each by file. A lone text is the label file of a.wav."""
    for name in recordings:
        put(f"field/{name}", TEN_SECONDS)
    for name, text in (tables if isinstance(tables, dict) else {"a.txt": tables}).items():
        put(f"labels/{name}", text)
    sets = segments_from_events(
        Path(root), Path("labels"), EventOptions(margin=0, **options), Path("l")
    )
    spans = {}, {}
    for found, utterances in zip(spans, sets, strict=True):
        for u in utterances:
            found.setdefault(u.source.removeprefix("./field/"), []).append((u.start, u.end))
    return spans


def textgrid(events, long=True):
    def entry(key, value):
        return f"  {key} = {value} " if long else str(value)

    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', ""]
    span = [entry("xmin", 0), entry("xmax", 10)]
    lines += [*span, "tiers? <exists>", entry("size", 1), "item [1]:" * long]
    lines += [entry("class", '"IntervalTier"'), entry("name", '"calls"'), *span]
    lines.append(entry("intervals: size", len(events)))
    for number, (start, end, text) in enumerate(events, 1):
        lines += [f"intervals [{number}]:" * long, entry("xmin", start), entry("xmax", end)]
        lines.append(entry("text", '"' + text.replace('"', '""') + '"'))
    return "\n".join(lines)
