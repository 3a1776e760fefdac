# The supervised ceiling of the compact net. It needs clean references.

n_fft: 768
hop_length: 384
window: sqrt_hann
remove_offset: true
max_clips: 8000

net: compact
width: 16
mask: soft

method: supervised
signal_loss: log_error
augment: true
crop_frames: 24

batch_size: 8
steps: 10000
optimizer: muon
learning_rate: 0.01
schedule: decay
select: si_snri
validations: 8
