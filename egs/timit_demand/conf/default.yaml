# The default: it learns to remove what the noise folder holds, and to keep everything else.
# It uses no clean audio at all.

sample_rate: auto
clip_samples: auto
max_clips: 8000
n_fft: auto
hop_length: auto
window: sqrt_hann
remove_offset: true

net: compact
width: 16
fine_layers: 1
steady_end: true
robust_floor: true
gating: true
strided: true
mask: soft
mask_exponent: 1.3
mask_floor: 0.02
link_channels: true
single_calls: true

method: open_remix
prior: auto
probe_steps: 150
teacher_steps: 150
rounds: 12
screen_noise: true
faults: true
variations: 0.5
steady_residuals: true
target_exponent: 0.7
compressed_weight: 1.0
crop_frames: 64

batch_size: 4
steps: 10000
optimizer: muon
learning_rate: 0.01
schedule: decay
precision: bfloat16
select: exchange
validations: 8
