"""How faint a sound may be, in words. A rerun of training says it without waiting for numpy."""

from typing import Any

#: The levels at which training's test sounds are laid into the noise.
PROBE_SNRS_DB = (-20, -10, -5, 0, 5, 10, 20)


def harm_in_words(summary: dict[str, Any]) -> str:
    """How faint a sound may be, from the facts of `review_harm`. It is never an all-clear."""
    snr = summary.get("faintest_snr_db")
    if snr is None or snr <= PROBE_SNRS_DB[0]:
        limit = "The model can lose faint and steady sounds with no warning"
    elif snr > PROBE_SNRS_DB[-1]:
        limit = f"The model loses most test sounds even at {PROBE_SNRS_DB[-1]} dB above the noise"
    else:
        level = f"{abs(snr):.0f} dB {'below' if snr < 0 else 'above'}"
        limit = (
            f"The model loses most test sounds that are fainter than {level} the noise at their "
            "own time and frequency, and can lose louder ones"
        )
    return f"{limit}. 'pulse enhance --removed TABLE.csv' lists the most prominent that it removes."
