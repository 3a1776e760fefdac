"""The constants of the default method. A run stores them, and resumes only with the same ones."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # Rounds of self-training.

    #: As shares of the steps: once the student has caught up with the teacher, and well before
    #: the end.
    first_relabelling: float = 0.2
    last_relabelling: float = 0.85
    #: Steps over which the student's weights are averaged.
    averaged_steps: int = 60

    # Targets.

    #: Noisy clips that are labelled in a round, so that its cost does not grow with the corpus.
    pool_clips: int = 640
    #: `target_exponent` raises a small mask, so noise would pass from round to round. Masks of
    #: about this size and less are lowered further.
    mask_gate: float = 0.08
    #: Of this many clips, the one whose target is the most confident makes the example.
    candidates: int = 3
    #: A clip whose target has less of its power than this is taken to hold no signal.
    least_target_power: float = 0.05

    # A rare sound.

    #: The sound is rare if a smaller share of the noisy clips holds it, and absent below the next.
    rare_share: float = 0.5
    absent_share: float = 0.03
    #: Of the clips that seem to hold a rare sound, the least confident are the hardest noises.
    trusted_share: float = 0.7
    fewest_targets: int = 8
    #: Noise clips that the noisy ones are compared with.
    fewest_noise_clips: int = 16
    most_noise_clips: int = 96

    # Augmentation of the target, and of the noise.

    synthetic_share: float = 0.11
    speed_share: float = 0.4
    most_speed: float = 1.7
    #: Early masks also remove signal, which the student would then learn to erase.
    residual_share: float = 0.2
    first_round_with_residuals: int = 3
    #: With `steady_residuals`, this many times the background's median power stands out.
    prominent_ratio: float = 3.0

    # Other targets and noises of the same kinds, with `variations: 1`.

    chorus_share: float = 0.3
    most_callers: int = 6
    target_equaliser_share: float = 0.7
    target_equaliser_db: float = 6.0
    target_equaliser_terms: int = 8
    tempo_share: float = 0.5
    most_tempo: float = 1.8
    reverberant_share: float = 0.3
    warped_share: float = 0.5
    #: More blurs the line between the noise and the sound.
    most_warp: float = 1.3

    # Mixing. The harm check and `augment: true` mix in the same way.

    reversed_share: float = 0.3
    snr_low: float = -5.0
    snr_high: float = 12.0
    #: Nearly clean examples teach the net to leave clean audio alone.
    nearly_clean_share: float = 0.04
    nearly_clean_snr_low: float = 10.0
    nearly_clean_snr_high: float = 40.0
    #: Examples with no target stand for long pauses.
    noise_alone_share: float = 0.04
    #: Mild: stronger equalising scored lower.
    equaliser_db: float = 3.0
    equaliser_terms: int = 6
    #: Frames round the crop, from which the net estimates the noise floor.
    context_frames: int = 112

    # Faults of real recordings, with `faults: true`.

    level_step_share: float = 0.06
    empty_band_share: float = 0.05
    lossy_share: float = 0.05
    clipped_share: float = 0.02

    # Extracting one class.

    #: The other tags that the tagger learns too: the commonest, of those on enough clips.
    most_other_tags: int = 200
    fewest_tagged_clips: int = 4
    tagged_target_share: float = 0.25
    extra_target_weight: float = 1.0
    #: Of the tagger's examples, those with a second clip mixed in.
    tagger_mix_share: float = 0.6
    #: Pitch tells one species from another.
    most_tagger_speed: float = 1.2

    # Screening the noise clips.

    #: Before this share of the steps, and this many, hard noises still pass for signal.
    screen_start: float = 0.15
    screen_earliest_step: int = 300
    #: A factor on both, since the default learns the hard noises late.
    screen_patience: int = 3
    #: A clip is scored again in each sweep, so one that was wrongly set aside can return.
    screen_sweeps: int = 3
    screen_clips_a_step: int = 4
    #: A clip is suspect if the student keeps this share of its energy.
    suspect_energy: float = 0.1
    #: More than this share is a kind of noise, which the student has to go on hearing.
    most_suspects: float = 0.2


TUNING = Tuning()
