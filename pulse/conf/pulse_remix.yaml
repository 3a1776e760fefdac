# A PU teacher, then self-training on remixes. It erases sounds that are unlike its targets,
# so prefer default.yaml.

n_fft: 768
hop_length: 384
window: sqrt_hann
remove_offset: true
max_clips: 8000

net: compact
width: 16
mask: soft

method: remix
prior: 0.6
probe_steps: 150
teacher_steps: 150
rounds: 12
screen_noise: true
signal_loss: log_error
augment: true
crop_frames: 24

batch_size: 8
steps: 8000
optimizer: muon
learning_rate: 0.01
schedule: decay
select: exchange
validations: 8
