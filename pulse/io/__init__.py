"""Audio, Kaldi tables and arks, label files and downloads."""
