# pulse_cpu.yaml with a net whose patch is one bin tall. It is not the paper's net.

n_fft: 1024
hop_length: 256
window: hamming

net: narrowband
mask: binary

method: pu
pu_loss: sigmoid
weighted: true
risk: nnpu
gamma: 0.096 # as in the authors' code

crop_frames: 8
batch_size: 16
steps: 400
select: si_snri
validations: 4

# Departures from the paper. docs/method.md gives the reason for each.
weight_scaling: mean
prior: auto
prior_warmup: 0.3
optimizer: muon
learning_rate: 0.01
schedule: decay
