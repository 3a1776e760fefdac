# pulse.yaml on a small budget: minutes on a CPU, with the paper's loss in every step.

n_fft: 1024
hop_length: 256
window: hamming

net: paper
mask: binary
compression: power
dropout: 0.05 # a short run underfits with more

method: pu
pu_loss: sigmoid
weighted: true
risk: nnpu
gamma: 0.096 # as in the authors' code

patches: 16
batch_size: 8
steps: 800
select: si_snri
validations: 4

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
