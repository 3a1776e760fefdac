# The paper's net, loss and binary mask, trained in minutes on patches drawn by magnitude.

n_fft: 1024
hop_length: 256
window: hamming

net: paper
mask: binary
compression: power
input_norm: standardise
init: he
dropout: 0

method: pu
prior: 0.55
pu_loss: sigmoid
logistic_warmup: 0.95
warmup_risk: convex
weight_scaling: mean
risk: nnpu
patches: 16

batch_size: 8
steps: 2400
learning_rate: 0.001
schedule: decay
select: si_snri
validations: 3
