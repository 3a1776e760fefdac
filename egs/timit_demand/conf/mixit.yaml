# The paper's MixIT baseline.

n_fft: 1024
hop_length: 256
window: hamming

net: paper_3x3
mask: soft
compression: power
dropout: 0.2

method: mixit
signal_loss: magnitude

batch_size: 256
epochs: 400
select: si_snri

# Not in the paper: the same help as pulse.yaml has.
input_norm: floor
init: he
weight_scaling: variance
optimizer: muon
learning_rate: 0.003
schedule: decay
precision: bfloat16
