"""Files other than audio and labels: text, Kaldi tables, arks and tensors, and locks."""
