# The default with a wider, deeper net and a deep filter, which changes the phase too. It takes
# about an hour on one core, and is slower to enhance.

sample_rate: auto
clip_samples: auto
max_clips: 8000
n_fft: auto
hop_length: auto
window: sqrt_hann
remove_offset: true

net: compact
width: 32
fine_layers: 2
steady_end: true
robust_floor: true
gating: true
strided: true
deep_filter: true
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
variations: 1.0
steady_residuals: true
target_exponent: 0.7
compressed_weight: 1.0
crop_frames: 64

batch_size: 6
steps: 16000
optimizer: muon
learning_rate: 0.01
schedule: decay
precision: bfloat16
select: exchange
validations: 8
