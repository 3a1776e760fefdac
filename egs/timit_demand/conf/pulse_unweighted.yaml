# The paper's ablation: pulse.yaml with the plain sigmoid loss.

n_fft: 1024
hop_length: 256
window: hamming

net: paper
mask: binary
compression: power
dropout: 0.2

method: pu
pu_loss: sigmoid
weighted: false
risk: nnpu
gamma: 0.096 # as in the authors' code

batch_size: 128 # pairs of a noise clip and a noisy one
epochs: 400
select: si_snri

# Departures from the paper. docs/method.md gives the reason for each.
input_norm: floor
init: he
weight_scaling: mean
prior: auto
prior_warmup: 0.3
optimizer: muon
learning_rate: 0.003
schedule: decay
precision: bfloat16
