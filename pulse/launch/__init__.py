"""Run jobs on this machine or on Slurm, called as Kaldi's run.pl is."""
