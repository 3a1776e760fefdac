"""Train on synthetic chirps in hiss, and measure the gain: python train_in_python.py [STEPS]"""

import sys

import numpy as np

import pulse

RATE = 16_000
rng = np.random.default_rng(0)


def hiss() -> np.ndarray:
    return rng.normal(0, 0.05, 2 * RATE)


def chirps() -> np.ndarray:
    time = (np.arange(2 * RATE) / RATE + rng.random()) % 0.5
    phase = 2 * np.pi * (rng.uniform(1000, 4000) + 3000 * time) * time
    return 0.15 * np.sin(phase) * np.sin(np.pi * np.minimum(time / 0.2, 1))


enhancer = pulse.train(
    noisy=[chirps() + hiss() for _ in range(20)],
    noise=[hiss() for _ in range(20)],
    rate=RATE,
    exp="exp/chirps",
    max_steps=sys.argv[1] if len(sys.argv) > 1 else 300,
)

clean = chirps()
noisy = clean + hiss()
before, after = (np.square(audio - clean).sum() for audio in (noisy, enhancer(noisy, RATE)))
print(f"The error fell by {10 * np.log10(before / after):.1f} dB")
