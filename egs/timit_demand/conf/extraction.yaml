# The default where --target names a class: it keeps that class, and removes all other sounds.

sample_rate: auto
clip_samples: auto
max_clips: 8000
n_fft: auto
hop_length: auto
window: sqrt_hann
remove_offset: true

net: gated
width: 16
fine_layers: 1
steady_end: true
robust_floor: true
gating: true
strided: true
mask: soft
mask_floor: 0.02
link_channels: true
single_calls: true

method: extraction
prior: auto
probe_steps: 150
tagger_steps: 2000
teacher_steps: 150
rounds: 12
faults: true
variations: 1.0
target_exponent: 0.7
compressed_weight: 1.0
crop_frames: 96

batch_size: 4
steps: 6000
optimizer: muon
learning_rate: 0.01
schedule: decay
precision: bfloat16
select: exchange
validations: 8
