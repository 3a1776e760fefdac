"""RTTM: type, recording, channel, start, duration, word, subtype, speaker, and one or two more."""

from pulse.errors import PulseError
from pulse.io.labels.content import MISSING, Event, LabelFile, Labels, Meaning
from pulse.io.labels.times import parse_time, read_time

_MEANINGS = {
    **dict.fromkeys(("SPEAKER", "LEXEME", "NON-LEX"), Meaning.EVENT),
    **dict.fromkeys(("NOSCORE", "NO_RT_METADATA"), Meaning.UNSURE),
    "NON-SPEECH": Meaning.NO_EVENT,
}
# These describe the speakers and the structure of what is said, not sounds.
_OTHER_TYPES = ("SPKR-INFO", "SEGMENT", "FILLER", "EDIT", "IP", "SU", "CB", "A/P")


def read(file: LabelFile) -> Labels | None:
    if not any(_is_line(line.split()) for _, line in file.rows[:30]):
        return None
    labels = Labels()
    for where, line in file.rows:
        fields = line.split()
        kind = fields[0].upper()
        if kind.startswith((";", "#")) or kind in _OTHER_TYPES:
            continue
        if kind not in _MEANINGS or len(fields) < 8:
            raise PulseError(
                f"{where}: an RTTM line has a type such as SPEAKER, and nine or ten fields"
            )
        channel = _channel_field(fields, where)
        start, length = (read_time(text, where) for text in fields[channel + 1 : channel + 3])
        _, subtype, speaker = fields[channel + 3 : channel + 6]
        label = next((text for text in (speaker, subtype) if text not in MISSING), "")
        event = Event(round(start, 6), round(start + length, 6), label, _MEANINGS[kind])
        labels.add(" ".join(fields[1:channel]), event, where)
    return labels


def _is_line(fields: list[str]) -> bool:
    is_typed = len(fields) >= 8 and fields[0].upper() in (*_MEANINGS, *_OTHER_TYPES)
    return (
        is_typed
        and (fields[0].isupper() or "<NA>" in fields)
        and any(text == "<NA>" or parse_time(text) is not None for text in fields)
    )


def _channel_field(fields: list[str], where: str) -> int:
    """A name should hold no space, but some do. So the start and the duration are sought."""
    is_time = [parse_time(text) is not None for text in fields]
    places = [
        place
        for place in range(2, len(fields) - 5)
        if is_time[place + 1 : place + 4] == [True, True, False]
    ]
    if len(fields) > 10 and not places:
        raise PulseError(f"{where}: an RTTM line has nine or ten fields, not {len(fields)}")
    marked = [place for place in places if fields[place + 3] == "<NA>"]
    return (marked or places or [2])[0]
